"""A local copy of a log that is in a bucket.

deltalake has clients of its own, which know other credentials and endpoints than ampfill's.
"""

import contextlib
import json
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import unquote

import pyarrow.parquet as pq

from transforms.runtime import storage

RECENT_COMMITS = 100
"""So many are searched for updates, and so are copied even from before a checkpoint."""

_LOG = "_delta_log"
_LAST_CHECKPOINT = "_last_checkpoint"
_COMMIT_OR_CHECKPOINT = re.compile(r"(\d{20})(\.json|\.checkpoint[^/]*\.(?:json|parquet))")
_DOWNLOADS = 16


@contextlib.contextmanager
def with_local_log(table: str, version: int | None) -> Iterator[str]:
    """A folder whose log gives that version of the table, or else its newest."""
    if not storage.is_remote(table) and "%" not in table:  # It would take that for an escape.
        yield table
        return
    log = storage.join(table, _LOG, "")
    first = _last_checkpoint(log)  # Before the listing, which then has it.
    if version is not None and first > version:
        first = 0
    listed = (entry.path.removeprefix(log) for entry in storage.walk(log))
    found = filter(None, map(_COMMIT_OR_CHECKPOINT.fullmatch, listed))
    names = [one[0] for one in found if int(one[1]) >= first - RECENT_COMMITS * (one[2] == ".json")]
    with tempfile.TemporaryDirectory(prefix="ampfill-") as folder:
        copy = Path(folder, _LOG)
        _download(log, names, copy)
        sidecars = {name for path in copy.glob("*.checkpoint.*") for name in _sidecars_of(path)}
        _download(f"{log}_sidecars/", sidecars, copy / "_sidecars")
        yield folder


def _last_checkpoint(log: str) -> int:
    """It is only a hint, and may be missing or cut short."""
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        version = int(json.loads(storage.read(log + _LAST_CHECKPOINT))["version"])
        if any(storage.walk(f"{log}{version:020}.checkpoint.")):
            return version
    return 0


def _download(source: str, names: Iterable[str], target: Path) -> None:
    def download(name: str) -> None:
        with storage.open_raw(source + name) as stored, storage.create(str(target / name)) as copy:
            shutil.copyfileobj(stored, copy)

    with ThreadPoolExecutor(_DOWNLOADS) as threads:
        list(threads.map(download, names))


def _sidecars_of(checkpoint: Path) -> list[str]:
    if checkpoint.suffix == ".json":
        actions = map(json.loads, filter(bytes.strip, checkpoint.read_bytes().splitlines()))
        sidecars = [action.get("sidecar") for action in actions]
    else:
        with pq.ParquetFile(checkpoint) as file:
            has_any = "sidecar" in file.schema_arrow.names
            sidecars = file.read(["sidecar"])[0].drop_null().to_pylist() if has_any else []
    return [storage.name_of(unquote(one["path"])) for one in sidecars if one]
