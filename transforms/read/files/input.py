"""A run's input files, and a first look at them."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

from transforms.core.errors import UsageError
from transforms.core.records import DeadLetter, RowSet
from transforms.read.files.dead_letters import PassedOver, replayed
from transforms.read.files.listing import list_files
from transforms.read.files.ranges import NEEDS_SETTING, FileRange, read_range
from transforms.read.formats.file_part import Item, ReadSettings, parsed
from transforms.runtime.storage import Entry

_SAMPLED_FILES = 20
_SAMPLED_ITEMS = 2_000


@dataclass(frozen=True, kw_only=True)
class FileInput:
    patterns: tuple[str, ...]
    settings: ReadSettings = ReadSettings()
    own_paths: tuple[str, ...] = ()
    range_bytes: int | None = None
    limit: int | None = None
    replay_reasons: tuple[str, ...] | None = None
    """Set when the files are dead letters. Empty selects them all."""

    def entries(self, on_skip: Callable[[str], None] = lambda path: None) -> Iterator[Entry]:
        return list_files(self.patterns, self.own_paths, on_skip)

    def read(
        self, part: FileRange, on_progress: Callable[[int], None] = lambda size: None
    ) -> Iterator[Item | PassedOver]:
        items = read_range(part, self.settings, on_progress)
        if self.replay_reasons is not None:
            return replayed(parsed(items), self.replay_reasons)
        return items if self.limit is None else parsed(items)

    def sample(self) -> RowSet | None:
        """The first unmapped rows. Raises UsageError if the files need a setting to be read."""
        refusal = None
        for entry in islice(self.entries(), _SAMPLED_FILES):
            items: Any = self.read(FileRange(entry.path, entry.size, 0))
            with closing(items):
                for item in islice(parsed(items), _SAMPLED_ITEMS):
                    if isinstance(item, RowSet) and not item.mapped_by:
                        return item
                    if isinstance(item, DeadLetter) and item.reason == NEEDS_SETTING:
                        refusal = refusal or f"Cannot read {item.origin.file}. {item.message}"
        if refusal and self.replay_reasons is None:
            raise UsageError(refusal)
        return None
