"""A run's input files, and a first look at them."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from transforms.core.errors import UsageError
from transforms.core.records import DeadLetter
from transforms.core.rows import RowSet
from transforms.core.scalars import Row
from transforms.core.tally import Tally
from transforms.read.files.dead_letters import PassedOver, Selection, replayed
from transforms.read.files.extent import estimate_rows
from transforms.read.files.listing import list_files
from transforms.read.files.ranges import NEEDS_SETTING, FileRange, read_range, split
from transforms.read.files.transform import ReadFiles
from transforms.read.formats.file_part import Item, ReadSettings, parsed
from transforms.read.input import InputRequest
from transforms.runtime.context import RunContext
from transforms.runtime.storage import Entry, as_text

SAMPLED_FILES = 20
_SAMPLED_ITEMS = 2_000


@dataclass(frozen=True, kw_only=True)
class FileInput:
    patterns: tuple[str, ...]
    settings: ReadSettings = ReadSettings()
    own_paths: tuple[str, ...] = ()
    range_bytes: int | None = None
    limit: int | None = None
    letters: dict[str, Selection] | None = None
    """Set when the files are dead letters."""
    is_guarded_at_launch = False

    def entries(self, tally: Tally) -> list[Entry]:
        skip = tally.note_skipped
        return list(list_files(self.patterns, self.own_paths, lambda path: skip(as_text(path))))

    def reader(self, run: RunContext) -> ReadFiles:
        return ReadFiles(run, self)

    def split(self, whole: FileRange) -> list[FileRange]:
        return split(whole, self.settings, self.range_bytes) if self.range_bytes else [whole]

    def read(
        self, span: FileRange, on_progress: Callable[[int], None] = lambda size: None
    ) -> Iterator[Item | PassedOver]:
        items = read_range(span, self.settings, on_progress)
        if self.letters is not None:
            return replayed(parsed(items), self.letters[span.path])
        return items if self.limit is None else parsed(items)

    def estimated_rows(self) -> int:
        return estimate_rows(self.entries(Tally()), self.read)

    def sample(self) -> RowSet | None:
        """The first unmapped rows. Raises UsageError if the files need a setting to be read."""
        refusal = None
        for entry in islice(list_files(self.patterns, self.own_paths), SAMPLED_FILES):
            items: Any = self.read(FileRange(entry.path, entry.size, 0))
            with closing(items):
                for item in (first_items := islice(parsed(items), _SAMPLED_ITEMS)):
                    if isinstance(item, RowSet) and not item.replay:
                        return first_rows(item, first_items)
                    if isinstance(item, DeadLetter) and item.reason == NEEDS_SETTING:
                        refusal = refusal or f"Cannot read {item.origin.file}. {item.message}"
        if refusal and self.letters is None:
            raise UsageError(refusal)
        return None


def first_rows(first: RowSet, later: Iterator[Item]) -> RowSet:
    """Of two sets, as a reader's first may be a small trial. More could be very large."""
    rows: list[Row] = []
    positions: list[int] = []
    for one in chain([first], islice((item for item in later if isinstance(item, RowSet)), 1)):
        if (one.origin, one.columns) == (first.origin, first.columns):
            some = one.take(np.arange(min(len(one), _SAMPLED_ITEMS - len(rows))))
            rows, positions = rows + some.rows, positions + some.positions.tolist()
        if len(rows) == _SAMPLED_ITEMS:
            break
    return RowSet.of(first.origin, rows, positions, first.columns, first.has_schema)


def open_files(request: InputRequest) -> FileInput:
    if request.cursor_column or request.lookback:
        raise UsageError(
            "--cursor_column and --lookback are for queries and BigQuery. The ledger already "
            "skips finished files."
        )
    return FileInput(
        patterns=request.paths,
        settings=request.settings,
        own_paths=request.own_paths,
        # A range that starts in mid-file cannot know its line numbers.
        range_bytes=None if request.needs_positions else request.range_bytes,
        limit=request.limit,
    )
