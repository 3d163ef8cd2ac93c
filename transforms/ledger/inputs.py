"""An input's settings as the ledger sees them, and what earlier records mean for that input.

They say whether a file is finished and where a cursor stands. They also guard the mapping: what
identifies an event must not change for an export that has been sent.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import NamedTuple

from msgspec.structs import replace
from xxhash import xxh3_64_hexdigest

from ampfill.transforms.core.names import listed
from ampfill.transforms.core.tally import ReshapedType
from ampfill.transforms.ledger.history import InputRecord, RowFilter
from ampfill.transforms.ledger.sends import input_key
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.protocols import Position
from ampfill.transforms.runtime.storage import Entry

REPLAYED = ":replay"
REMOVED = "removed"
"""The version of a data file that its table no longer has."""
_BEGINNING_BYTES = 65_536


class Learnt(NamedTuple):
    """What earlier runs found out about an input, which bears on how its rows are read."""

    columns: tuple[str, ...] = ()
    """The columns that a table of profiles had when it was last read."""
    date_order: str | None = None
    newest_event: int = 0
    types: frozenset[ReshapedType] = frozenset()
    """What `reshape` gave under its last code, unless that is also today's."""


@dataclass(frozen=True, kw_only=True)
class InputSpec:
    name: str = ""
    patterns: tuple[str, ...]
    mapping_file: str
    rules: dict[str, str]
    """A fingerprint of each rule that identifies an event. Profiles have no such rules."""
    mapping: str
    """A fingerprint of all that must be the same for a finished file to stay finished."""
    scope: RowFilter
    mapping_without_encoding: str
    rules_without_encoding: dict[str, str]
    """Adding --encoding changes none of the rows that could be read before, so these match too."""
    traits: frozenset[str]
    """What the table of corrections needs to know about the input's settings."""
    preset: str = ""
    """The preset that gives the input's events their insert_ids, if any."""
    changed_rows: str = "hold"
    is_partial: bool = False
    allow_mapping_change: bool = False
    learnt: Learnt = field(default_factory=Learnt)

    @property
    def key(self) -> str:
        return input_key(self.name, self.patterns, self.mapping_file)

    def has_mapping_of(self, reading: InputRecord) -> bool:
        return reading.mapping in (self.mapping, self.mapping_without_encoding)

    def is_finished(self, entry: Entry, readings: list[InputRecord]) -> bool:
        """Whether an entry need not be read again. `readings` are its path's, oldest first."""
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
        """Find a table's cursor.

        It outlives edits to the mapping, but two inputs never share one.
        """
        for reading in reversed(readings):
            if self.name and reading.input:
                is_ours = reading.input == self.name
            else:
                is_same_file = bool(self.mapping_file) and reading.mapping_file == self.mapping_file
                is_ours = is_same_file or self.has_mapping_of(reading)
            if is_ours and reading.cursor is not None and reading.scope.covers(self.scope):
                return Position(reading.cursor, reading.cursor_type)
        return None

    def learnt_from(self, readings: list[InputRecord], first_path: str) -> Learnt:
        """Gather what this input's records say. `first_path` names a file or query of it."""

        def is_ours(one: InputRecord) -> bool:
            if self.name and one.input:
                return one.input == self.name
            is_near = one.path == first_path or any(_matches(one.path, p) for p in self.patterns)
            is_near |= bool(self.patterns) and one.patterns == self.patterns
            is_mapped_alike = one.mapping_file == self.mapping_file
            return is_mapped_alike and (is_near or bool(self.mapping_file))

        ours = [one for one in reversed(readings) if is_ours(one)]
        orders = (one.date_order for one in ours if not one.mapping.endswith(REPLAYED))
        reshaped = [one.reshaped for one in ours if one.reshaped]
        edited = (one for one in reshaped if one.rules == reshaped[0].rules != self.scope.rules)
        return Learnt(
            next((one.columns for one in ours if one.columns), ()),
            next(filter(None, orders), None),
            max((one.newest_event or 0 for one in ours), default=0),
            frozenset(kind for one in edited for kind in one.types),
        )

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
            columns=self.learnt.columns,
            date_order=self.learnt.date_order,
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
        ours = (one for one in reversed(before) if one.input == self.name)
        return replace(
            self.record(path, run_id),
            whole=next(filter(None, (one.whole for one in ours)), None),
            rewrite=entry.rewrite,
            version=entry.version,
            beginning=beginning,
            cursor_type=entry.cursor_type,
            table=entry.table,
            first_run_id=min((one.first_run_id or one.run_id for one in same), default=run_id),
        )

    def removals(
        self, entries: list[Entry], earlier: list[InputRecord], run_id: str
    ) -> list[InputRecord]:
        """Make records for the data files that a table has replaced.

        Once this run has finished, their dead letters count as read again.
        """
        if not (table := entries[0].table if entries else ""):
            return []
        live = {storage.as_text(entry.path) for entry in entries}
        return [
            replace(
                self.record(one.path, run_id),
                version=REMOVED,
                table=table,
                rewrite=entries[0].rewrite,
            )
            for one in earlier
            if (one.table, one.mapping, one.input) == (table, self.mapping, self.name)
            and one.path not in live
            and not (one.finished and one.version == REMOVED)
        ]


READING_RULE = "the reading flags"
_IMPORTED_RULE = "the code that it imports"
FLAG_RULES = ("--timezone", "--time_format")


class Conflict(NamedTuple):
    source: str
    rules: list[str]
    """The names of the rules that have changed."""

    def message(self) -> str:
        return (
            f"What identifies an event has changed since events from {self.source} were sent: "
            f"{listed(self.rules)}. Rows that were sent may now get new insert_ids, which would "
            "double the history. Go back to the earlier settings, or `ampfill replay` only the "
            "dead letters. "
            "To send all the same, pass --allow_mapping_change once."
        )


def conflicts(
    spec: InputSpec, planned: list[InputRecord], earlier: list[InputRecord]
) -> list[Conflict]:
    if not spec.rules or not planned:
        return []
    sent = [one for one in earlier if one.sent and not one.is_profiles]
    # Two named inputs may read the same files, each in its own way.
    related = [one for one in sent if not (spec.name and one.input) or one.input == spec.name]
    return list(_of_files(spec, planned, related)) or list(_of_export(spec, planned, related))[:1]


def _of_files(
    spec: InputSpec, planned: list[InputRecord], sent: list[InputRecord]
) -> Iterator[Conflict]:
    by_name = defaultdict(list)
    for one in sent:
        for name in filter(None, (one.path, one.beginning)):
            by_name[name].append(one)
    for reading in planned:
        same_file = by_name.get(reading.path, []) + by_name.get(reading.beginning, [])
        yield from _unless_one_agrees(spec, reading.path, same_file, ())


def _of_export(
    spec: InputSpec, planned: list[InputRecord], sent: list[InputRecord]
) -> Iterator[Conflict]:
    """Find conflicts with this export's last run, as even new files may hold sent rows."""
    sent = [one for one in sent if not one.mapping.endswith(REPLAYED)]
    if spec.name:
        latest = [one for one in sent if one.input == spec.name][-1:]
        yield from _unless_one_agrees(spec, f"the input {spec.name}", latest, (READING_RULE,))
    if spec.mapping_file:
        latest = [one for one in sent if one.mapping_file == spec.mapping_file][-1:]
        source = f"files mapped by {spec.mapping_file}"
        yield from _unless_one_agrees(spec, source, latest, (READING_RULE, *FLAG_RULES))
    if table := planned[0].table:
        latest = [one for one in sent if one.table == table][-1:]
        yield from _unless_one_agrees(spec, f"the table {table}", latest, (READING_RULE,))
    nearby = [one for one in sent if any(_matches(one.path, glob) for glob in spec.patterns)]
    yield from _unless_one_agrees(spec, listed(spec.patterns), nearby, (READING_RULE,))
    # With no mapping file to go by, a file that has taken another's place is the same export.
    folders = {_folder(reading.path) for reading in planned if reading.version}
    kind = (spec.mapping_file, spec.rules.get("extends"))
    alike = [one for one in sent if (one.mapping_file, one.rules.get("extends")) == kind]
    beside = [one for one in alike if _folder(one.path) in folders]
    for conflict in _unless_one_agrees(spec, listed(folders), beside, (READING_RULE,)):
        if not storage.exists(beside[-1].path):
            yield conflict


def _unless_one_agrees(
    spec: InputSpec, source: str, readings: list[InputRecord], ignored: tuple[str, ...]
) -> Iterator[Conflict]:
    differences = [_difference(spec, reading, ignored) for reading in readings]
    pairs = zip(readings, differences, strict=True)
    # A replay covers a few rows, and so says nothing for the rest of its file.
    agrees = any(rules is None and not one.mapping.endswith(REPLAYED) for one, rules in pairs)
    changed = [rules for rules in differences if rules is not None]
    if changed and not agrees:
        yield Conflict(source, changed[-1])


def _difference(
    spec: InputSpec, reading: InputRecord, ignored: tuple[str, ...]
) -> list[str] | None:
    if reading.rules == spec.rules_without_encoding:
        return None
    # Code that was installed elsewhere, or that an earlier release imported, left no fingerprint.
    names = dict.fromkeys([*(n for n in spec.rules if n != _IMPORTED_RULE), *reading.rules])
    changed = [n for n in names if n not in ignored and spec.rules.get(n) != reading.rules.get(n)]
    return changed or None


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


def _matches(path: str, pattern: str) -> bool:
    pattern = pattern.rstrip("/")
    is_inside = f"{path}/".startswith(f"{pattern}/")
    return is_inside or fnmatchcase(path, pattern) or fnmatchcase(path, f"{pattern}/*")
