"""The terms on which one input of a run is read, and what earlier readings mean for it."""

import contextlib
from dataclasses import dataclass

from msgspec.structs import replace
from xxhash import xxh3_64_hexdigest

from transforms.ledger.inputs.history import InputRecord, Scope
from transforms.runtime import storage
from transforms.runtime.roles import Position
from transforms.runtime.storage import Entry

REPLAYED = ":replay"
_REMOVED = "removed"
"""The version of a data file that its table no longer has."""
_BEGINNING_BYTES = 65_536


@dataclass(frozen=True, kw_only=True)
class Terms:
    name: str = ""
    patterns: tuple[str, ...]
    mapping_file: str
    rules: dict[str, str]
    """Empty for profiles, which may be sent again under any rules."""
    mapping: str
    """A fingerprint of all that must be the same for a finished file to stay finished."""
    scope: Scope
    mapping_without_encoding: str
    rules_without_encoding: dict[str, str]
    """Adding --encoding changes none of the rows that could be read before, so these match too."""
    traits: frozenset[str]
    """What the table of corrections needs to know about the input's settings."""
    preset: str = ""
    """The one whose insert_ids its events have."""
    changed_rows: str = "hold"
    is_partial: bool = False
    allow_mapping_change: bool = False

    def has_mapping_of(self, reading: InputRecord) -> bool:
        return reading.mapping in (self.mapping, self.mapping_without_encoding)

    def is_finished(self, entry: Entry, readings: list[InputRecord]) -> bool:
        """`readings` are those of the entry's path, oldest first."""
        if not self.rules:  # Other files may have changed the same profiles since.
            return False
        ours = list(filter(self.has_mapping_of, readings))
        named = [reading for reading in ours if reading.input in (self.name, "") or not self.name]
        return any(
            reading.finished
            and entry.adds_nothing_to(reading.version)
            and reading.scope.covers(self.scope)
            and not (reading.has_held_rows and self.changed_rows == "send")
            and not (reading.has_undecoded_rows and reading.mapping != self.mapping)
            for reading in named[-1:]
        )

    def cursor_in(self, readings: list[InputRecord]) -> Position | None:
        """A table's cursor outlives edits to its mapping, but two inputs never share one."""
        for reading in reversed(readings):
            if self.name and reading.input:
                is_ours = reading.input == self.name
            else:
                is_same_file = bool(self.mapping_file) and reading.mapping_file == self.mapping_file
                is_ours = is_same_file or self.has_mapping_of(reading)
            if is_ours and reading.cursor is not None and reading.scope.covers(self.scope):
                return Position(reading.cursor, reading.cursor_type)
        return None

    def record(self, path: str, run_id: str) -> InputRecord:
        return InputRecord(
            path,
            self.mapping,
            self.scope,
            run_id,
            sent=True,
            rules=self.rules,
            input=self.name,
            patterns=self.patterns,
            mapping_file=self.mapping_file,
            is_partial=self.is_partial,
            is_profiles=not self.rules,
        )

    def replay_record(self, path: str, run_id: str) -> InputRecord:
        return replace(self.record(path, run_id), mapping=self.mapping + REPLAYED)

    def reading_of(self, entry: Entry, run_id: str, before: list[InputRecord]) -> InputRecord:
        path, beginning = storage.as_text(entry.path), ""
        if not storage.is_remote(path):
            with contextlib.suppress(OSError):
                digest = xxh3_64_hexdigest(storage.read(entry.path, size=_BEGINNING_BYTES))
                beginning = f"{entry.size}:{digest}"
        same = (one for one in before if entry.version and one.version == entry.version)
        return replace(
            self.record(path, run_id),
            version=entry.version,
            beginning=beginning,
            cursor_type=entry.cursor_type,
            table=entry.table,
            first_run_id=min((one.first_run_id or one.run_id for one in same), default=run_id),
        )

    def removals(
        self, entries: list[Entry], earlier: list[InputRecord], run_id: str
    ) -> list[InputRecord]:
        """Of the data files that left work open, and whose live rows are now in others.

        Once this run has finished, their dead letters count as read again.
        """
        if not (table := entries[0].table if entries else ""):
            return []
        live = {storage.as_text(entry.path) for entry in entries}
        return [
            replace(self.record(one.path, run_id), version=_REMOVED, table=table)
            for one in earlier
            if (one.table, one.mapping, one.input) == (table, self.mapping, self.name)
            and one.path not in live
            and (not one.finished or (one.is_profiles and one.version != _REMOVED))
        ]
