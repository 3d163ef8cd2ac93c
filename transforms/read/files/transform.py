"""The reading stage, for files."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam

from transforms.core.errors import RunStopped, UsageError
from transforms.core.records import DeadLetter, Notice, RowSet, Unparsed
from transforms.core.tally import Tally
from transforms.read.files.dead_letters import PassedOver
from transforms.read.files.input import FileInput
from transforms.read.files.ranges import FileRange, split
from transforms.runtime.progress import live
from transforms.runtime.stage import Outputs, StageFn, StageTransform, dead, run_stage
from transforms.runtime.stop import stop_signal
from transforms.runtime.storage import Entry, as_text

Select = Callable[[list[Entry], Tally], list[Entry]]
"""Chooses which of the listed inputs need reading. It may refuse the run by raising."""

_LETTERS_PER_ELEMENT = 500


class ReadFiles(StageTransform):
    """Lists on a worker, spreads ranges of files over all workers, and reads row batches."""

    def __init__(self, run_dir: str, source: FileInput, select: Select) -> None:
        super().__init__()
        self._run_dir = run_dir
        self._source = source
        self._select = select

    def expand(self, begin: beam.pvalue.PBegin) -> Outputs:
        start = begin | "Start" >> beam.Create([None])
        listed = run_stage(start, "List", _ListFn(self._run_dir, self._select, self._source))
        ranges = (
            listed.main
            | "SpreadFiles" >> beam.Reshuffle()
            | "Split" >> beam.FlatMap(_split, self._source)
            | "SpreadRanges" >> beam.Reshuffle()
        )
        read = run_stage(ranges, "Read", _ReadFn(self._run_dir, self._source))
        return read._replace(tallies=(listed.tallies, read.tallies) | beam.Flatten())


class SelectFn(StageFn):
    """A run's first step, on one worker: find its inputs, and pass them by the ledger."""

    def __init__(self, run_dir: str, select: Select) -> None:
        super().__init__(run_dir)
        self._select = select

    def process(self, _: None) -> Iterator[Any]:
        try:
            entries = self._select(self.candidates(self.tally), self.tally)
        except (UsageError, RunStopped) as error:
            stop_signal(self.run_dir).request(error)
            return
        live(self.run_dir).bytes_planned = sum(entry.size for entry in entries)
        yield from self.units(entries)

    def candidates(self, tally: Tally) -> list[Entry]:
        raise NotImplementedError

    def units(self, entries: list[Entry]) -> list[Any]:
        raise NotImplementedError


class _ListFn(SelectFn):
    def __init__(self, run_dir: str, select: Select, source: FileInput) -> None:
        super().__init__(run_dir, select)
        self._source = source

    def candidates(self, tally: Tally) -> list[Entry]:
        def skip(path: str) -> None:
            tally.counts["files_skipped"] += 1
            tally.note_names("skipped_files", [as_text(path)])

        return list(self._source.entries(skip))

    def units(self, entries: list[Entry]) -> list[Any]:
        """Each is read by one worker. A limit needs one reader to count all the rows."""
        files = [FileRange(entry.path, entry.size, rank) for rank, entry in enumerate(entries)]
        return [[file] for file in files] if self._source.limit is None else [files]


def _split(files: list[FileRange], source: FileInput) -> list[list[FileRange]]:
    if source.range_bytes is None or source.limit is not None:
        return [files]
    return [[part] for file in files for part in split(file, source.settings, source.range_bytes)]


class _ReadFn(StageFn):
    """Counts the rows that end here. The mapping stage counts those that it is given."""

    def __init__(self, run_dir: str, source: FileInput) -> None:
        super().__init__(run_dir)
        self._source = source

    def process(self, parts: list[FileRange]) -> Iterator[Any]:
        stop = stop_signal(self.run_dir)
        rows_left: float = math.inf if self._source.limit is None else self._source.limit
        letters: list[DeadLetter] = []
        for item in self._items(parts):
            if stop.requested():
                break
            if isinstance(item, Notice):
                self.tally.warn(item.kind, item.message)
            elif isinstance(item, PassedOver):
                self.count_rows(item.rows)
                self.tally.counts["filtered"] += item.rows
            elif isinstance(item, Unparsed):
                yield item
            elif isinstance(item, RowSet):
                if len(item.rows) > rows_left:
                    del item.rows[int(rows_left) :]
                rows_left -= len(item.rows)
                yield item
            else:
                rows_left -= 1
                self.count_rows(1)
                letters.append(item)
                if len(letters) >= _LETTERS_PER_ELEMENT or len(item.row or "") > 100_000:
                    yield from dead(letters)
                    letters = []
            if rows_left <= 0:
                break
        yield from dead(letters)

    def _items(self, parts: list[FileRange]) -> Iterator[Any]:
        progress, stop = live(self.run_dir), stop_signal(self.run_dir)

        def advance(size: int) -> None:
            progress.bytes_read += size

        try:
            for part in parts:
                if not stop.requested():
                    self.tally.counts["files_read"] += not part.start
                    yield from self._source.read(part, advance)
        except UsageError as error:
            stop.request(RunStopped(str(error)))
