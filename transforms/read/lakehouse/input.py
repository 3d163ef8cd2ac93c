"""A table as a run's input. Its entries are the data files of one snapshot."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from xxhash import xxh3_64_hexdigest

from transforms.core.doubts import UPDATED_TABLE
from transforms.core.errors import UsageError
from transforms.core.records import Origin
from transforms.core.rows import RowSet
from transforms.core.tally import Tally
from transforms.read.files.input import SAMPLED_FILES, first_rows
from transforms.read.files.ranges import FileRange, in_ranges
from transforms.read.files.transform import ReadFiles
from transforms.read.formats.file_part import Item, parsed, with_each_set
from transforms.read.input import InputRequest
from transforms.read.lakehouse.apart import load_apart
from transforms.read.lakehouse.data_files import read_data_file
from transforms.read.lakehouse.snapshot import DataFile, Loader, Snapshot
from transforms.runtime.context import RunContext
from transforms.runtime.storage import Entry

_launched: WeakValueDictionary[str, Snapshot] = WeakValueDictionary()
"""Beam pickles an input even for a worker in this process, which need not load it again."""


class LakehouseInput:
    is_guarded_at_launch = False

    def __init__(self, loader: Loader, request: InputRequest) -> None:
        if request.cursor_column or request.lookback:
            raise UsageError(
                "A Delta or Iceberg table needs no --cursor_column or --lookback: a later run "
                "reads only its new data files."
            )
        if request.needs_positions:
            raise UsageError(
                "A table's rows move when it is compacted, so `identical_rows: keep` would send "
                "them again. Use `key`."
            )
        snapshot = load_apart(loader, request.beam_options)
        self.limit = request.limit
        self._settings, self._range_bytes = request.settings, request.range_bytes
        self._fields, self._open_file = snapshot.fields, snapshot.open_file
        self._has_updates = snapshot.has_updates
        self._load, self._token = snapshot.load_again, uuid.uuid4().hex
        self._kept_alive = _launched[self._token] = snapshot

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept_alive": None}

    def _snapshot(self) -> Snapshot:
        return _launched.get(self._token) or self._load()

    def entries(self, tally: Tally) -> list[Entry]:
        snapshot = self._snapshot()
        return [_entry_of(file, snapshot) for file in snapshot.files]

    def reader(self, run: RunContext) -> ReadFiles:
        return ReadFiles(run, self)

    def split(self, whole: FileRange) -> list[FileRange]:
        splits = self._range_bytes and whole.details.format == "parquet"
        return in_ranges(whole, self._range_bytes or 0) if splits else [whole]

    def read(
        self, span: FileRange, on_progress: Callable[[int], None] = lambda size: None
    ) -> Iterator[Item]:
        items = read_data_file(span, self._fields, self._open_file, self._settings, on_progress)
        if self._has_updates:
            items = (with_each_set(item, _as_updated) for item in items)
        return items if self.limit is None else parsed(items)

    def estimated_rows(self) -> int | None:
        files = self._snapshot().files
        counted = [file for file in files if file.rows is not None]
        if not (size := sum(file.size for file in counted)):
            return None if files else 0
        return sum(file.rows or 0 for file in counted) * sum(file.size for file in files) // size

    def sample(self) -> RowSet:
        """Of the newest files, which have all of today's columns."""
        snapshot = self._snapshot()
        for file in islice(reversed(snapshot.files), SAMPLED_FILES):
            items: Any = self.read(FileRange(file.path, file.size, 0, details=file))
            with closing(items):
                sets = (one for one in parsed(items) if isinstance(one, RowSet) and len(one))
                if first := next(sets, None):
                    rows = first_rows(first, sets)
                    return _as_updated(rows) if self._has_updates else rows
        return RowSet.of(Origin(snapshot.location), [], [], tuple(one.name for one in self._fields))


def _as_updated(rows: RowSet) -> RowSet:
    return replace(rows, doubts={UPDATED_TABLE: np.ones(len(rows), bool)})


def _entry_of(file: DataFile, snapshot: Snapshot) -> Entry:
    names = [f"{snapshot.table_id}:{file.size}", *(one.name for one in file.deletes)]
    version = " ".join(xxh3_64_hexdigest(name.encode()) for name in names)
    return Entry(file.path, file.size, version, table=snapshot.location, details=file)
