"""Which inputs were read, under which mapping, and how far.

These records save reading and guard the mapping. Receipts alone decide what is sent.
"""

import gzip
import uuid
import zlib
from collections.abc import Collection, Iterable
from typing import NamedTuple

import msgspec

from ampfill.transforms.core.tally import ReshapedType, Tally
from ampfill.transforms.ledger.folder import FORMAT_VERSION, Versioned, check_version, damaged
from ampfill.transforms.runtime import storage

_RECORDS_ALLOWED = 8
_STARTED = "_started.json.gz"


class RowFilter(msgspec.Struct, frozen=True, omit_defaults=True):
    """What decided which of an input's rows were kept."""

    rules: str
    since: int | None = None
    until: int | None = None
    sample: float = 1.0

    def covers(self, other: "RowFilter") -> bool:
        starts_first = self.since is None or (other.since is not None and self.since <= other.since)
        ends_last = self.until is None or (other.until is not None and self.until >= other.until)
        is_as_wide = starts_first and ends_last and self.sample >= other.sample
        return self.rules == other.rules and is_as_wide


class WholeReading(msgspec.Struct, frozen=True, array_like=True):
    """The last time that a path was read to its end, by which a corrected row is known."""

    run_id: str
    version: str
    events: int
    """How many of its events were delivered, already sent or merged."""
    since: str
    """The id of the earliest run whose events from this path were all still there."""


class Reshaped(msgspec.Struct, frozen=True, array_like=True):
    """What `reshape` gave when a run last sent."""

    rules: str
    """The `rules` of that run's `RowFilter`, which change with the code."""
    types: frozenset[ReshapedType]


class InputRecord(msgspec.Struct, omit_defaults=True):
    """One reading of a file or a table."""

    path: str
    mapping: str
    scope: RowFilter
    run_id: str
    version: str = ""
    beginning: str = ""
    """A digest of a local file's size and first bytes, to know it under another name."""
    sent: bool = False
    """Whether events from this reading were, or may have been, delivered."""
    finished: bool = False
    cursor: int | None = None
    cursor_type: str = ""
    rules: dict[str, str] = {}
    """A fingerprint of each rule that identifies an event."""
    input: str = ""
    """The input's name, if it has one."""
    patterns: tuple[str, ...] = ()
    mapping_file: str = ""
    first_run_id: str = ""
    """The id of the first run that read this version of the file."""
    is_partial: bool = False
    is_profiles: bool = False
    has_held_rows: bool = False
    has_undecoded_rows: bool = False
    newest_event: int | None = None
    columns: tuple[str, ...] = ()
    """The columns, if it is a table of profiles."""
    table: str = ""
    """The location of the Delta or Iceberg table, if it is one of a table's data files."""
    rewrite: tuple[str, int] = ("", 0)
    """That table's id, and the last of its commits that had removed rows."""
    date_order: str | None = None
    whole: WholeReading | None = None
    reshaped: Reshaped | None = None

    @property
    def key(self) -> tuple[str, str, str]:
        return self.path, self.mapping, self.input


class _Record(Versioned):
    readings: list[InputRecord]


class StoredRecords(NamedTuple):
    """The files of records with their readings, and the latest reading for each key."""

    files: dict[str, list[InputRecord]]
    readings: list[InputRecord]
    """The latest record of each key, oldest first."""

    @property
    def plans(self) -> list[str]:
        """The files of runs that have not ended."""
        return [path for path in self.files if path.endswith(_STARTED)]

    @property
    def unended_run_ids(self) -> list[str]:
        return [storage.name_of(path).partition("_")[0] for path in self.plans]


class History:
    def __init__(self, ledger: str, run_id: str = "-") -> None:
        """`run_id` begins the names of the files that it writes."""
        self._folder = storage.join(ledger, "inputs")
        self._run_id = run_id

    def earlier(self) -> StoredRecords:
        """Load the records of other runs, including those that were killed or are still going."""

        def load() -> StoredRecords:
            paths = [entry.path for entry in storage.settled_files_in(self._folder)]
            files = {path: _read(path) for path in paths if not self._is_own_plan(path)}
            return StoredRecords(files, _latest(one for stored in files.values() for one in stored))

        return storage.retrying_vanished(load)

    def start(self, readings: list[InputRecord]) -> list[str]:
        """Store a run's plan before it sends, so that even a killed run guards its mapping."""
        return [self._write(readings, _STARTED)] if readings else []

    def started(self) -> dict[str, list[InputRecord]]:
        paths = (entry.path for entry in storage.files_in(self._folder))
        return {path: _read(path) for path in paths if self._is_own_plan(path)}

    def note_columns(self, tally: Tally) -> None:
        """Add to the run's plans the columns that it has seen, in case it is killed."""
        for path, planned in self.started().items():
            if any(record.is_profiles for record in planned):
                for record in planned:
                    record.columns = tuple(sorted({*record.columns, *_columns_of(record, tally)}))
                write_records(path, planned)

    def end(self, readings: list[InputRecord], plans: Iterable[str]) -> None:
        if not readings:
            return
        replaced = list(plans)
        if len(storage.files_in(self._folder)) > _RECORDS_ALLOWED:
            # A run that is still going needs its plan, and may end before this is written.
            ended = {p: r for p, r in self.earlier().files.items() if not p.endswith(_STARTED)}
            readings = _latest([*(one for stored in ended.values() for one in stored), *readings])
            replaced += ended
        self._write(readings)
        storage.delete(*replaced)

    def reopen(self, keeps_events: bool = True) -> None:
        """Make the next run read every input again, from its start.

        Without `keeps_events`, all that is known of inputs of events is dropped, with its guards.
        """
        earlier = self.earlier()
        kept = [one for one in earlier.readings if keeps_events or one.is_profiles]
        for reading in kept:
            reading.finished, reading.cursor = False, None
        if kept:
            self._write(kept)
        storage.delete(*earlier.files)

    def _is_own_plan(self, path: str) -> bool:
        return storage.name_of(path).startswith(self._run_id) and path.endswith(_STARTED)

    def _write(self, readings: list[InputRecord], ending: str = ".json.gz") -> str:
        path = storage.join(self._folder, f"{self._run_id}_{uuid.uuid4().hex[:8]}{ending}")
        write_records(path, readings)
        return path


def write_records(path: str, readings: list[InputRecord]) -> None:
    storage.write(path, gzip.compress(msgspec.json.encode(_Record(FORMAT_VERSION, readings)), 1))


def _latest(readings: Iterable[InputRecord]) -> list[InputRecord]:
    latest: dict[tuple[str, str, str], InputRecord] = {}
    for stored in sorted(readings, key=lambda reading: (reading.run_id, reading.finished)):
        reading = msgspec.structs.replace(stored)
        if before := latest.pop(reading.key, None):
            reading.sent |= before.sent
            reading.columns = reading.columns or before.columns
            reading.date_order = reading.date_order or before.date_order
            reading.reshaped = reading.reshaped or before.reshaped
            reading.beginning = reading.beginning or before.beginning
            if reading.cursor is None and before.scope.covers(reading.scope):
                reading.cursor = before.cursor
                if before.cursor is not None:
                    reading.cursor_type = before.cursor_type
            times = (one.newest_event for one in (before, reading))
            reading.newest_event = max((time for time in times if time is not None), default=None)
        latest[reading.key] = reading
    return list(latest.values())


def _read(path: str) -> list[InputRecord]:
    stored = storage.read(path)
    try:
        data = gzip.decompress(stored)
        check_version(path, msgspec.json.decode(data, type=Versioned).format_version)
        return msgspec.json.decode(data, type=_Record).readings
    except (OSError, EOFError, zlib.error, msgspec.DecodeError) as error:
        if_deleted = "its inputs are read again, and their receipts still prevent duplicates"
        raise damaged(path, str(error), if_deleted) from None


def paths_sent(tally: Tally) -> Collection[str]:
    """The paths from which a run's events have, or may have, reached the destination."""
    has_reached = tally.delivered or tally.already_sent or tally.may_have_delivered
    return tally.files_with_events.keys() if has_reached and tally.is_released else ()


def _columns_of(record: InputRecord, tally: Tally) -> tuple[str, ...]:
    seen = tally.columns_by_input if record.is_profiles else ()
    return tuple(sorted(column for owner, column in seen if owner == record.input))


def _as_read_whole(planned: InputRecord, tally: Tally) -> WholeReading:
    before, path = planned.whole, planned.path
    has_all = before and 0 < before.events <= tally.by_file[path, "known"]
    since = before.since if before and has_all else planned.run_id
    return WholeReading(planned.run_id, planned.version, tally.by_file[path, "good"], since)


def as_ended(planned: InputRecord, tally: Tally, is_complete: bool) -> InputRecord:
    """Add to a record that a run wrote before it read an input what the run then found."""
    path, name = planned.path, planned.input
    is_read, was_sent = is_complete and not planned.is_partial, path in paths_sent(tally)
    can_finish = planned.version or (planned.is_profiles and not planned.cursor_type)
    types = frozenset(tally.reshaped_by(name) if was_sent else ())
    return msgspec.structs.replace(
        planned,
        reshaped=Reshaped(planned.scope.rules, types) if types else None,
        sent=was_sent,
        finished=bool(can_finish) and is_read and path not in tally.files_to_retry,
        columns=_columns_of(planned, tally) if is_read else planned.columns,
        date_order=planned.date_order if was_sent else None,
        whole=_as_read_whole(planned, tally) if is_read else planned.whole,
        has_held_rows=path in tally.files_with_held_rows,
        has_undecoded_rows=path in tally.files_with_undecoded_rows,
        cursor=tally.highest.get((name, "cursor")) if is_read else None,
        newest_event=tally.highest.get((name, "newest_event")) if is_read and was_sent else None,
    )


FirstRuns = dict[str, dict[str, str]]
"""For each input and path, the first run that read this version of the file."""


def note_first_runs(scratch: str, planned: list[InputRecord]) -> None:
    if len({reading.first_run_id for reading in planned}) > 1:
        runs = {planned[0].input: {reading.path: reading.first_run_id for reading in planned}}
        storage.write(
            storage.join(_first_runs_folder(scratch), uuid.uuid4().hex), msgspec.json.encode(runs)
        )


def first_runs(scratch: str) -> FirstRuns:
    """Load which runs first read this run's files. An input whose files are all as old is left out.

    Had such a run finished, a changed row in a newer file would be held, so it is held now too.
    """
    found: FirstRuns = {}
    for entry in storage.files_in(_first_runs_folder(scratch)):
        found |= msgspec.json.decode(storage.read(entry.path), type=FirstRuns)
    return found


def _first_runs_folder(scratch: str) -> str:
    return storage.join(scratch, "first_runs")
