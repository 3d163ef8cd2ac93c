"""Whether an `--input` is a table, and how to load its current snapshot."""

import contextlib
import os
import re
from collections.abc import Callable

from transforms.core.errors import UsageError
from transforms.read.files.listing import is_pattern, table_kinds_in
from transforms.read.lakehouse.snapshot import Loader, require_extra
from transforms.runtime import storage

CATALOG_SCHEME = "iceberg://"
_METADATA_FILE = re.compile(r"(/metadata)?/[^/]*\.metadata\.json(\.gz)?$")
_HEAD_BYTES = 4_096


def table_loader(paths: tuple[str, ...]) -> Loader | None:
    """None if they are plain files. Raises UsageError."""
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
    return Loader("delta.table:load", (folder.rstrip("/"),))


def _iceberg(given: str) -> Loader:
    require_extra("iceberg", "pyiceberg")
    if given.startswith(CATALOG_SCHEME):
        return Loader("iceberg.table:in_catalog", (given.removeprefix(CATALOG_SCHEME),))
    function = "load" if _METADATA_FILE.search(given) else "in_folder"
    return Loader(f"iceberg.table:{function}", (given.rstrip("/"),))
