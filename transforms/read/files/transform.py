"""The reading stage, for files."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import apache_beam as beam
import numpy as np

from transforms.core.doubts import Notice
from transforms.core.errors import RunStopped, UsageError
from transforms.core.records import DeadLetter
from transforms.core.rows import RowSet, Unparsed
from transforms.read.files.dead_letters import PassedOver
from transforms.read.files.ranges import FileRange
from transforms.read.formats.file_part import Item, Skipped
from transforms.runtime.context import RunContext
from transforms.runtime.stage import Outputs, StageFn, StageTransform, as_dead_letters, run_stage
from transforms.runtime.storage import Entry

_LETTERS_PER_ELEMENT = 500


class RangeReader(Protocol):
    @property
    def limit(self) -> int | None: ...

    def split(self, whole: FileRange) -> list[FileRange]: ...

    def read(
        self, span: FileRange, on_progress: Callable[[int], None]
    ) -> Iterator[Item | PassedOver]: ...


class ReadFiles(StageTransform):
    """Spreads ranges of files over all workers, and reads their rows."""

    def __init__(self, run: RunContext, source: RangeReader) -> None:
        super().__init__()
        self._run = run
        self._source = source

    def expand(self, entries: beam.PCollection) -> Outputs:
        source = self._source
        ranges = (
            entries
            | "ShareFiles" >> beam.FlatMap(_shares, source.limit)
            | "SpreadFiles" >> beam.Reshuffle()
            | "Split" >> beam.FlatMap(lambda files: _split(files, source))
            | "SpreadRanges" >> beam.Reshuffle()
        )
        return run_stage(ranges, "Read", _ReadFn(self._run, self._source))


def _shares(entries: list[Entry], limit: int | None) -> list[list[FileRange]]:
    """Each is read by one worker. A limit needs one reader to count all the rows."""
    files = [FileRange(one.path, one.size, n, details=one.details) for n, one in enumerate(entries)]
    return [[file] for file in files] if limit is None else [files]


def _split(files: list[FileRange], source: RangeReader) -> list[list[FileRange]]:
    if source.limit is not None:
        return [files]
    return [[span] for file in files for span in source.split(file)]


class _ReadFn(StageFn):
    """Counts the rows that end here. The mapping stage counts those that it is given."""

    def __init__(self, run: RunContext, source: RangeReader) -> None:
        super().__init__(run)
        self._source = source

    def process(self, spans: list[FileRange]) -> Iterator[Any]:
        stop = self.run.stop
        rows_left: float = math.inf if self._source.limit is None else self._source.limit
        letters: list[DeadLetter] = []
        for item in self._items(spans):
            if stop.requested():
                break
            if isinstance(item, Notice):
                self.tally.note(item)
            elif isinstance(item, Skipped):
                self.tally.note_skipped(item.path)
                self.tally.files_read -= not item.is_member
            elif isinstance(item, PassedOver):
                self.count_rows(item.filtered + item.already_sent)
                self.tally.filtered += item.filtered
                self.tally.already_sent += item.already_sent
            elif isinstance(item, Unparsed):
                yield item
            elif isinstance(item, RowSet):
                if len(item) > rows_left:
                    item = item.take(np.arange(int(rows_left)))
                rows_left -= len(item)
                yield item
            else:
                rows_left -= 1
                self.count_rows(1)
                letters.append(item)
                if len(letters) >= _LETTERS_PER_ELEMENT or len(item.row or "") > 100_000:
                    yield from as_dead_letters(letters)
                    letters = []
            if rows_left <= 0:
                break
        yield from as_dead_letters(letters)

    def _items(self, spans: list[FileRange]) -> Iterator[Any]:
        progress, stop = self.run.progress, self.run.stop

        def advance(size: int) -> None:
            progress.bytes_read += size

        try:
            for span in spans:
                if not stop.requested():
                    self.tally.files_read += not span.start
                    yield from self._source.read(span, advance)
        except UsageError as error:
            stop.request(RunStopped(str(error)))
