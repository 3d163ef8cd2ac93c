"""About how many rows files hold, from reading a little of them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow.parquet as pq

from transforms.core.records import DeadLetter
from transforms.core.rows import RowSet
from transforms.read.files.ranges import FileRange
from transforms.read.formats.file_part import parsed
from transforms.read.streams.stream import StoredFile, Unreachable
from transforms.runtime import storage
from transforms.runtime.storage import Entry

_COUNTED_ROWS = 100_000
_COUNTED_BYTES = 30_000_000
_COUNTED_FILES = 50


def estimate_rows(
    entries: list[Entry], read: Callable[[FileRange, Callable[[int], None]], Iterator[Any]]
) -> int:
    rows, sizes = 0, [0]
    for entry in entries[:_COUNTED_FILES]:
        if (declared := _declared_rows(entry.path)) is not None:
            rows += declared
            sizes.append(entry.size)
            continue
        items: Any = read(FileRange(entry.path, entry.size, 0), sizes.append)
        with contextlib.closing(items):
            for item in parsed(items):
                rows += len(item) if isinstance(item, RowSet) else isinstance(item, DeadLetter)
                if rows >= _COUNTED_ROWS or sum(sizes) >= _COUNTED_BYTES:
                    return _scaled(rows, sizes, entries)
    return _scaled(rows, sizes, entries)


def _scaled(rows: int, sizes: list[int], entries: list[Entry]) -> int:
    return round(rows * sum(entry.size for entry in entries) / max(sum(sizes), 1))


def _declared_rows(path: str) -> int | None:
    with contextlib.suppress(OSError, ValueError, Unreachable), storage.open_raw(path) as file:
        if file.read(4) == b"PAR1":
            return int(pq.read_metadata(StoredFile(file)).num_rows)
    return None
