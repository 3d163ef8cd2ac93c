"""The ledger as one run uses it: open it, skip what it lists, add to it, close it."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from transforms.core.corrections import Marks
from transforms.core.errors import RunStopped, UsageError
from transforms.core.receipt import Receipts
from transforms.core.records import Origin
from transforms.core.suppressed import Suppressed
from transforms.core.tally import Tally
from transforms.destinations.secret import Secret
from transforms.ledger.earlier_days import held_marks
from transforms.ledger.event_types import merge_type_notes, note_types
from transforms.ledger.faults import storage_errors
from transforms.ledger.inputs.guard import conflicts
from transforms.ledger.inputs.history import History, InputRecord
from transforms.ledger.inputs.left_over import note_first_runs
from transforms.ledger.inputs.terms import REPLAYED, Terms
from transforms.ledger.owner import Claim, Ownership
from transforms.ledger.receipts.files import Family, list_receipt_files
from transforms.ledger.receipts.in_flight import clear_notes, earlier_notes, notes_folder
from transforms.ledger.receipts.journal import Journal
from transforms.ledger.receipts.lookup import ReceiptLookup
from transforms.ledger.receipts.own import OwnReceipts
from transforms.ledger.receipts.upkeep import compact_profiles, merge_small_files
from transforms.ledger.suppression import suppressed_entries
from transforms.runtime import storage
from transforms.runtime.context import RunContext
from transforms.runtime.roles import KeyLoader, Position
from transforms.runtime.storage import Entry

_VERIFIED_AT_START_BYTES = 16_000_000


def receipts_folder(ledger: str) -> str:
    return storage.join(ledger, "receipts")


def history_in(ledger: str, run_id: str) -> History:
    return History(storage.join(ledger, "inputs"), run_id)


def _loaded(source: KeyLoader) -> str | None:
    """A launcher need not have the access that workers have."""
    with suppress(UsageError):
        return source.load().value
    return None


class _ByPath(defaultdict[str, list[InputRecord]]):
    def __init__(self, readings: list[InputRecord]) -> None:
        super().__init__(list)
        for reading in readings:
            self[reading.path].append(reading)


@dataclass(frozen=True, kw_only=True)
class Ledger:
    folder: str
    run: RunContext
    run_id: str
    destination: str
    id_field: str
    """Where a body has its insert_id."""
    partitions: int
    inputs: dict[str, Terms]
    key_source: KeyLoader | None
    """None for `check`, which only reads."""
    is_replay: bool = False
    replayed_folder: str | None = None
    """The ledger of the runs that are replayed, whose suppressed ids count here too."""
    resend: bool = False
    adopt_key: bool = False

    @property
    def sends(self) -> bool:
        return self.key_source is not None

    @property
    def _receipts(self) -> str:
        return receipts_folder(self.folder)

    @property
    def _orders(self) -> str:
        return storage.join(self.folder, "orders")

    @property
    def _history(self) -> History:
        return history_in(self.folder, self.run_id)

    @property
    def _ownership(self) -> Ownership:
        return Ownership(self.folder, self.destination)

    def is_new(self) -> bool:
        with storage_errors(self.folder, "read"):
            return next(storage.walk(storage.join(self._receipts, "")), None) is None

    def open(self, name: str, entries: list[Entry], tally: Tally) -> list[Entry]:
        """The entries that need reading, if the guards pass."""
        terms, (earlier, has_receipts) = self.inputs[name], self._claim()
        if self.is_replay:
            return entries
        by_path = _ByPath(earlier)
        # `check` reads everything, to say how much of it was sent before.
        may_skip = has_receipts and self.sends and not self.resend
        wanted, planned = [], []
        for entry in entries:
            before = by_path[storage.as_text(entry.path)]
            if not (may_skip and terms.is_finished(entry, before)):
                wanted.append(entry)
                planned.append(terms.reading_of(entry, self.run_id, before))
        tally.files_finished_before += len(entries) - len(wanted)
        found = self._guard(terms, planned, earlier)
        if self.sends:
            self._start(terms, planned, terms.removals(entries, earlier, self.run_id))
        with storage_errors(self.run.folder, "write beside"):
            note_first_runs(self.run.scratch, planned)
        if found:
            tally.warn("mapping_changed", found[0], len(found))
        return wanted

    def guard(self, name: str, entries: list[Entry]) -> None:
        """For a launcher to refuse early what `open` would refuse. It changes nothing."""
        terms = self.inputs[name]
        with storage_errors(self.folder, "read"):
            earlier = self._history.earlier().readings
            if self.key_source and not self.is_new():
                self._ownership.check(None if self.adopt_key else _loaded(self.key_source))
        self._guard(terms, [terms.reading_of(one, self.run_id, []) for one in entries], earlier)

    def cursor(self, name: str, path: str) -> Position | None:
        with storage_errors(self.folder, "read"):
            if self.resend or self.is_new():
                return None
            return self.inputs[name].cursor_in(_ByPath(self._history.earlier().readings)[path])

    def days_with(self, family: Family) -> range:
        # Damage is left for `open` to report, with a summary.
        with suppress(RunStopped), storage_errors(self.folder, "read"):
            return ReceiptLookup(self._receipts, self.run_id, 1).days_with(family)
        return range(0)

    def earlier_columns(self, name: str) -> tuple[str, ...]:
        terms = self.inputs[name]
        with storage_errors(self.folder, "read"):
            readings = [] if terms.rules else self._history.earlier().readings
        ours = (r for r in readings if (r.input, r.mapping_file) == (name, terms.mapping_file))
        if not (name or terms.mapping_file):  # Only its place then tells one table from another.
            ours = (reading for reading in ours if reading.patterns == terms.patterns)
        return next((r.columns for r in reversed(list(ours)) if r.columns), ())

    def suppressed(self) -> Suppressed:
        def load() -> Suppressed:
            with storage_errors(self.folder, "read"):
                ledgers = {self.folder, self.replayed_folder or self.folder}
                return Suppressed(suppressed_entries(*ledgers))

        return self.run.shared(Suppressed, load)

    def begin_sending(self, event_types: Iterable[str]) -> None:
        """Stores what the first phase has learnt. It is safe to call again."""
        if not self.sends:
            return
        with storage_errors(self.folder, "write to"):
            note_types(self.folder, event_types)
            for folder in (self._receipts, self._orders):
                paths = [entry.path for entry in storage.settled_files_in(self._staged(folder))]
                storage.move(paths, [storage.join(folder, storage.name_of(one)) for one in paths])

    def _staged(self, folder: str) -> str:
        """The screen writes here, as a run that is refused must leave no mark on later ones."""
        return storage.join(self.run.scratch, storage.name_of(folder))

    def held_marks(self) -> Marks:
        """By day."""
        return held_marks(self._ownership.sent_before(self._receipts))

    def notes_in_flight(self) -> Receipts:
        return earlier_notes(notes_folder(self._receipts), self.run_id)

    def send_would_skip(self, origin: Origin) -> bool:
        """For `check`, which reads finished files too, and must foresee what `send` holds."""
        if self.sends or self.resend:
            return False
        by_path = self.run.shared(_ByPath, lambda: _ByPath(self._history.earlier().readings))
        before = by_path.get(origin.file, [])
        if not any(reading.finished for reading in before):
            return False
        entries: Iterable[Entry] = (e for e in storage.walk(origin.file) if e.path == origin.file)
        if before[-1].table:  # Its data files never change.
            entries = [Entry(origin.file, 0, before[-1].version)]
        return any(self.inputs[origin.input].is_finished(entry, before) for entry in entries)

    def lookup(self) -> ReceiptLookup:
        make = partial(ReceiptLookup, self._receipts, self.run_id, self.partitions)
        return self.run.shared(ReceiptLookup, make)

    def earlier_tries(self, is_by_device: bool) -> OwnReceipts:
        partitions = self.partitions if is_by_device else None
        return OwnReceipts(self._receipts, self.run_id, self.run.scratch, partitions)

    def journal(self, key: Secret) -> Journal:
        return Journal(self._receipts, self.run_id, Claim(self._ownership, key))

    def screens_journal(self) -> Journal | None:
        return Journal(self._staged(self._receipts), self.run_id) if self.sends else None

    def orders(self) -> tuple[ReceiptLookup | None, Journal | None]:
        lookup = None if self.resend else ReceiptLookup(self._orders, self.run_id, self.partitions)
        return lookup, Journal(self._staged(self._orders), self.run_id) if self.sends else None

    def close(self, tally: Tally, is_complete: bool) -> None:
        """Runs once every row is accounted for, so only then can an input count as finished."""
        if not self.sends:
            return
        has_reached = bool(tally.delivered or tally.already_sent or tally.may_have_delivered)
        sent = set(tally.files_with_events) if has_reached and tally.is_released else set()

        columns = {
            name: tuple(sorted(column for of, column in tally.columns_by_input if of == name))
            for name in self.inputs
        }

        def ended(reading: InputRecord) -> InputRecord:
            is_read = is_complete and not reading.is_partial
            is_done = is_read and reading.path not in tally.files_to_retry
            newest = tally.highest.get((reading.input, "newest_event"))
            return replace(
                reading,
                sent=reading.path in sent,
                finished=is_done
                and bool(reading.version or (reading.is_profiles and not reading.cursor_type)),
                columns=columns.get(reading.input, ()) if reading.is_profiles else (),
                has_held_rows=reading.path in tally.files_with_held_rows,
                has_undecoded_rows=reading.path in tally.files_with_undecoded_rows,
                cursor=tally.highest.get((reading.input, "cursor")) if is_read else None,
                newest_event=newest if is_read and reading.path in sent else None,
            )

        with storage_errors(self.folder, "write to"):
            plans = self._history.started()
            readings = [ended(reading) for plan in plans.values() for reading in plan]
            self._history.end(readings + self._replayed(sent), plans)
            if is_complete and not self.resend:
                merge_small_files(self._receipts, self.run_id)
                merge_small_files(self._orders, self.run_id)
            if is_complete:
                merge_type_notes(self.folder)
                compact_profiles(self._receipts, self.run_id)
                clear_notes(self._receipts, self.run_id, tally.days)

    def _replayed(self, paths: set[str]) -> list[InputRecord]:
        # With several inputs, it is not known which of them a path was read by.
        if not self.is_replay or len(self.inputs) != 1:
            return []
        [terms] = self.inputs.values()
        mapping = terms.mapping + REPLAYED
        return [replace(terms.record(path, self.run_id), mapping=mapping) for path in paths]

    def _claim(self) -> tuple[list[InputRecord], bool]:
        """The earlier readings that still hold, and whether there are receipts."""
        with storage_errors(self.folder, "read"):
            self._ownership.read()
            # In this order, a record that says finished cannot be newer than the receipts.
            records = self._history.earlier()
            has_receipts = storage.retrying_vanished(self._verify_receipts)
        if self.key_source is not None:
            key = self.key_source.load().value
            with storage_errors(self.folder, "write to", UsageError):
                self._ownership.claim(key, self._receipts, has_receipts, self.adopt_key)
                storage.probe(self._receipts)
        if has_receipts:
            return records.readings, True
        # Without its receipts, a record that says finished is void. A killed run's still guards.
        void = [
            path
            for path, readings in records.files.items()
            if any(one.finished or one.cursor is not None for one in readings)
        ]
        if self.sends:
            with storage_errors(self.folder, "write to", UsageError):
                storage.delete(*void)
        return [one for p, some in records.files.items() if p not in void for one in some], False

    def _start(self, terms: Terms, planned: list[InputRecord], removed: list[InputRecord]) -> None:
        """Looking again after writing, at least one of two runs that start together sees both."""
        with storage_errors(self.folder, "write to", UsageError):
            plans = self._history.start(planned + removed)
            try:
                self._guard(terms, planned, self._history.earlier().readings if plans else [])
            except UsageError:
                storage.delete(*plans)
                raise

    def _guard(
        self, terms: Terms, planned: list[InputRecord], earlier: list[InputRecord]
    ) -> list[str]:
        """What was sent under other rules, if the run may go on all the same."""
        found = [] if self.resend else conflicts(terms, planned, earlier)
        if found and not terms.allow_mapping_change:
            raise UsageError(found[0].message())
        return [conflict.source for conflict in found]

    def _verify_receipts(self) -> bool:
        """Checks every file's size, and the newest whole. Others are checked as they are read."""
        files = list_receipt_files(self._receipts)
        budget = 0 if storage.is_remote(self.folder) else _VERIFIED_AT_START_BYTES
        for file in sorted(files, key=lambda file: file.run_id, reverse=True):
            if budget > 0:
                file.read()
                budget -= file.size()
        return bool(files)


@dataclass(frozen=True)
class InputLedger:
    """The ledger, as one input sees it."""

    ledger: Ledger
    name: str

    def open(self, entries: list[Entry], tally: Tally) -> list[Entry]:
        return self.ledger.open(self.name, entries, tally)

    def cursor(self, path: str) -> Position | None:
        return self.ledger.cursor(self.name, path)
