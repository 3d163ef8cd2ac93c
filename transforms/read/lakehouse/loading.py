"""Whether an `--input` is a table, and loading its current snapshot.

That is done in a helper process. The libraries take 30 to 40 MB, and keep the statistics of every
file, and both then end with the helper.
"""

import contextlib
import logging
import os
import re
from collections.abc import Callable
from contextlib import closing
from typing import Any, cast

from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.read.files.listing import is_pattern, table_kinds_in
from ampfill.transforms.read.lakehouse.snapshot import Loader, Snapshot, require_extra
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.worker_pool import WorkerPool, spare_cores

CATALOG_SCHEME = "iceberg://"
_METADATA_FILE = re.compile(r"(/metadata)?/[^/]*\.metadata\.json(\.gz)?$")
_HEAD_BYTES = 4_096


def table_loader(paths: tuple[str, ...]) -> Loader | None:
    """Say how to load the table that the paths name, or None for plain files. Raises UsageError."""
    tables = {path: kind for path in paths if (kind := _kind_of(path))}
    if not tables:
        return None
    (path, kind), *_ = tables.items()
    if set(paths) != {path}:
        raise UsageError(
            f"{path} is a table, and must be its --input's only path. To read several in one run, "
            "list each under `inputs` in a --config file."
        )
    return kind(path if storage.is_remote(path) else os.path.realpath(path))


def is_table(path: str) -> bool:
    return _kind_of(path) is not None


def _kind_of(path: str) -> Callable[[str], Loader] | None:
    if path.startswith(CATALOG_SCHEME):
        return _iceberg
    with contextlib.suppress(OSError):  # Listing it as files gives the cause.
        if _is_iceberg_metadata(path):
            return _iceberg
        kinds = set() if is_pattern(path) else table_kinds_in(path)
        # Metadata of another kind beside Hudi's, or of Iceberg's beside Delta's, may lag behind.
        if kinds and "Hudi" not in kinds:
            return _delta if "Delta" in kinds else _iceberg
    return None


def _is_iceberg_metadata(path: str) -> bool:
    if not (named := _METADATA_FILE.search(path)) or is_pattern(path):
        return False
    return bool(named[1]) or b'"table-uuid"' in storage.read(path, size=_HEAD_BYTES)


def _delta(folder: str) -> Loader:
    require_extra("delta", "deltalake", "pyroaring")
    return Loader("delta:load", (folder.rstrip("/"),))


def _iceberg(given: str) -> Loader:
    require_extra("iceberg", "pyiceberg")
    if given.startswith(CATALOG_SCHEME):
        return Loader("iceberg:in_catalog", (given.removeprefix(CATALOG_SCHEME),))
    function = "load" if _METADATA_FILE.search(given) else "in_folder"
    return Loader(f"iceberg:{function}", (given.rstrip("/"),))


_IF_IT_DIES = (
    "The process that read the table's metadata ended unexpectedly. It may have run out of memory."
)


def load_apart(loader: Loader, beam_options: Any) -> Snapshot:
    """Load a snapshot in a helper process, if there is a core for one. Raises UsageError."""
    if not spare_cores():
        return loader()
    # They may say how to reach a bucket. Without any, the helper need not import Beam.
    options = beam_options if beam_options.get_all_options(drop_default=True) else None
    with closing(WorkerPool(_new_worker, 1, _IF_IT_DIES)) as pool:
        try:
            found = pool.ask((loader, options)).result()
        except RunStopped as error:
            raise UsageError(str(error)) from None
    if isinstance(found, UsageError):
        raise found
    return cast(Snapshot, found)


def _new_worker() -> Any:
    logging.disable()  # A library's warning may quote a catalog's settings.
    return _load


def _load(message: tuple[Loader, Any]) -> Snapshot | UsageError:
    loader, options = message
    if options is not None:
        from apache_beam.io.filesystems import FileSystems

        FileSystems.set_options(options)
    try:
        return loader()
    except UsageError as error:
        return error
