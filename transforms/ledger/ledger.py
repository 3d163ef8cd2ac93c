"""The ledger as one run uses it: open it, skip what it lists, add to it, and close it."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ampfill.transforms.core.arrays import Mask
from ampfill.transforms.core.dead_letters import Origin
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.receipts import Receipts
from ampfill.transforms.core.suppressed import Suppressed
from ampfill.transforms.core.tally import Tally, days_of
from ampfill.transforms.destinations.destination import Secret
from ampfill.transforms.ledger.corrections import Windows, may_have_been_misread, write_windows
from ampfill.transforms.ledger.event_types import merge_type_notes, note_types
from ampfill.transforms.ledger.folder import (
    Claim,
    Ownership,
    orders_folder,
    receipts_folder,
    sessions_folder,
    storage_errors,
)
from ampfill.transforms.ledger.history import (
    History,
    InputRecord,
    as_ended,
    note_first_runs,
    paths_sent,
)
from ampfill.transforms.ledger.inputs import InputSpec, Learnt, conflicts
from ampfill.transforms.ledger.receipts.files import ReceiptFile, list_receipt_files
from ampfill.transforms.ledger.receipts.in_flight import clear_notes, earlier_notes, notes_folder
from ampfill.transforms.ledger.receipts.journal import Journal
from ampfill.transforms.ledger.receipts.lookup import OwnReceipts, ReceiptLookup
from ampfill.transforms.ledger.receipts.upkeep import compact_profiles, merge_small_files
from ampfill.transforms.ledger.sends import Send, latest_days, note_sends
from ampfill.transforms.ledger.sessions import StoredSessions
from ampfill.transforms.ledger.suppression import suppressed_ids
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.protocols import KeyLoader, Position
from ampfill.transforms.runtime.storage.bucket import Entry

_VERIFIED_AT_START_BYTES = 16_000_000


@dataclass(frozen=True, kw_only=True)
class Ledger:
    folder: str
    run: RunContext
    run_id: str
    destination: str
    id_field: str
    """The key under which a body has its insert_id."""
    partitions: int
    inputs: dict[str, InputSpec]
    windows: Windows
    key_source: KeyLoader | None
    """Where the key comes from. It is None for `check`, which only reads."""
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
        return orders_folder(self.folder)

    @property
    def sessions(self) -> StoredSessions:
        folder = sessions_folder(self.folder)
        return StoredSessions(folder, self._staged(folder) if self.sends else None, self.run_id)

    @property
    def history(self) -> History:
        return History(self.folder, self.run_id)

    @property
    def ownership(self) -> Ownership:
        return Ownership(self.folder, self.destination)

    def is_new(self) -> bool:
        with storage_errors(self.folder, "read"):
            return next(storage.walk(storage.join(self._receipts, "")), None) is None

    def suppressed(self) -> Suppressed:
        def load() -> Suppressed:
            with storage_errors(self.folder, "read"):
                ledgers = {self.folder, self.replayed_folder or self.folder}
                return Suppressed(suppressed_ids(*ledgers))

        return self.run.shared(Suppressed, load)

    def begin_sending(self, tally: Tally, has_events: bool) -> None:
        """Store what the first phase has learnt. It is safe to call again."""
        if not self.sends:
            return
        with storage_errors(self.folder, "write to"):
            note_types(self.folder, tally.event_types if has_events else ())
            if not all(spec.rules for spec in self.inputs.values()):
                self.history.note_columns(tally)
            for folder in (self._receipts, self._orders, self.sessions.folder):
                paths = [entry.path for entry in storage.settled_files_in(self._staged(folder))]
                storage.move(paths, [storage.join(folder, storage.name_of(one)) for one in paths])

    def _staged(self, folder: str) -> str:
        """Return where the screen writes, as a refused run must leave no mark on later ones."""
        return storage.join(self.run.scratch, storage.name_of(folder))

    def misread(self, events: Events, origin: Origin) -> Iterator[tuple[str, Mask]]:
        """Yield each correction that may touch this origin, with the events in its window."""
        traits = self.inputs[origin.input].traits.union(origin.read_as)
        return may_have_been_misread(events.facts, traits, self.windows)

    def notes_in_flight(self) -> Receipts:
        return earlier_notes(notes_folder(self._receipts), self.run_id)

    def receipt_files(self) -> list[ReceiptFile]:
        return list_receipt_files(self._receipts)

    def lookup(self) -> ReceiptLookup:
        make = partial(ReceiptLookup, self._receipts, self.run_id, self.partitions)
        return self.run.shared(ReceiptLookup, make)

    def earlier_tries(self, is_by_device: bool) -> OwnReceipts:
        partitions = self.partitions if is_by_device else None
        return OwnReceipts(self._receipts, self.run_id, self.run.scratch, partitions)

    def journal(self, key: Secret) -> Journal:
        return Journal(self._receipts, self.run_id, Claim(self.ownership, key))

    def screens_journal(self) -> Journal | None:
        return Journal(self._staged(self._receipts), self.run_id) if self.sends else None

    def orders(self) -> tuple[ReceiptLookup | None, Journal | None]:
        lookup = None if self.resend else ReceiptLookup(self._orders, self.run_id, self.partitions)
        return lookup, Journal(self._staged(self._orders), self.run_id) if self.sends else None

    def close(self, tally: Tally, is_complete: bool) -> None:
        """Record what the run has finished. This comes last, once every row is accounted for."""
        if not self.sends:
            return
        with storage_errors(self.folder, "write to"):
            note_sends(self.folder, [] if self.is_replay else list(self._sends(tally)))
            plans = self.history.started()
            planned = [record for plan in plans.values() for record in plan]
            records = [as_ended(record, tally, is_complete) for record in planned]
            # With several inputs, it is not known which of them a replayed path was read by.
            if self.is_replay and len(self.inputs) == 1:
                [spec] = self.inputs.values()
                records += [spec.replay_record(path, self.run_id) for path in paths_sent(tally)]
            self.history.end(records, plans)
            if is_complete and not self.resend:
                for folder in (self._receipts, self._orders, self.sessions.folder):
                    merge_small_files(folder, self.run_id)
            if is_complete:
                merge_type_notes(self.folder)
                compact_profiles(self._receipts, self.run_id)
                clear_notes(self._receipts, self.run_id, tally.days)

    def _sends(self, tally: Tally) -> Iterator[Send]:
        for name, spec in self.inputs.items():
            # What --resend delivers was counted under its days before.
            days = {} if self.resend else days_of(name, tally.delivered_days)
            if tally.by_input[name, "delivered"]:
                yield Send(self.run_id, spec.key, int(time.time()), latest_days(days))

    def claim(self) -> tuple[list[InputRecord], bool]:
        """Check that the ledger is this run's to use.

        Return the earlier records of inputs that still hold, and whether there are receipts.
        """
        with storage_errors(self.folder, "read"):
            self.ownership.read()
            # In this order, a record that says finished cannot be newer than the receipts.
            records = self.history.earlier()
            has_receipts = storage.retrying_vanished(self._verify_receipts)
        if self.key_source is not None:
            key = self.key_source.load().value
            with storage_errors(self.folder, "write to", UsageError):
                write_windows(self.folder, self.windows)
                self.ownership.claim(key, has_receipts, self.adopt_key)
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

    def _verify_receipts(self) -> bool:
        """Check every file's size, and the newest whole. Others are checked as they are read."""
        files = self.receipt_files()
        budget = 0 if storage.is_remote(self.folder) else _VERIFIED_AT_START_BYTES
        for file in sorted(files, key=lambda file: file.run_id, reverse=True):
            if budget > 0:
                file.read()
                budget -= file.size()
        return bool(files)


class _ByPath(defaultdict[str, list[InputRecord]]):
    def __init__(self, records: list[InputRecord]) -> None:
        super().__init__(list)
        for record in records:
            self[record.path].append(record)


@dataclass(frozen=True)
class InputLedger:
    """What the ledger knows of one of a run's inputs."""

    ledger: Ledger
    name: str

    @property
    def _spec(self) -> InputSpec:
        return self.ledger.inputs[self.name]

    def open(self, entries: list[Entry], tally: Tally) -> list[Entry]:
        """Return the entries that need reading, or raise if the run may not send them."""
        ledger, spec = self.ledger, self._spec
        earlier, has_receipts = ledger.claim()
        if ledger.is_replay:
            return entries
        by_path = _ByPath(earlier)
        # `check` reads everything, to say how much of it was sent before.
        may_skip = has_receipts and ledger.sends and not ledger.resend
        wanted, planned = [], []
        for entry in entries:
            before = by_path[storage.as_text(entry.path)]
            if not (may_skip and spec.is_finished(entry, before)):
                wanted.append(entry)
                planned.append(spec.reading_of(entry, ledger.run_id, before))
        tally.files_finished_before += len(entries) - len(wanted)
        changed = self._guard(planned, earlier)
        if ledger.sends:
            self._start(planned, spec.removals(entries, earlier, ledger.run_id))
        with storage_errors(ledger.run.folder, "write beside"):
            note_first_runs(ledger.run.scratch, planned)
        if changed:
            tally.warn("mapping_changed", changed[0], len(changed))
        return wanted

    def guard(self, entries: list[Entry]) -> None:
        """Refuse at launch what `open` would refuse later. This changes nothing."""
        ledger = self.ledger
        with storage_errors(ledger.folder, "read"):
            earlier = ledger.history.earlier().readings
            if ledger.key_source and not ledger.is_new():
                key = None if ledger.adopt_key else _key_if_reachable(ledger.key_source)
                ledger.ownership.check(key)
        self._guard([self._spec.reading_of(one, ledger.run_id, []) for one in entries], earlier)

    def cursor(self, path: str) -> Position | None:
        with storage_errors(self.ledger.folder, "read"):
            if self.ledger.resend or self.ledger.is_new():
                return None
            return self._spec.cursor_in(self._earlier_by_path()[path])

    def learnt(self, first_path: str) -> Learnt:
        with storage_errors(self.ledger.folder, "read"):
            return self._spec.learnt_from(self.ledger.history.earlier().readings, first_path)

    def last_rewrite(self, table: str) -> tuple[str, int]:
        with storage_errors(self.ledger.folder, "read"):
            records = reversed(self.ledger.history.earlier().readings)
        ours = (one for one in records if (one.table, one.input) == (table, self.name))
        return next((one.rewrite for one in ours if one.finished), ("", 0))

    def send_would_skip(self, path: str) -> bool:
        """Whether `check` is reading a finished file, which `send` would not read."""
        if self.ledger.sends or self.ledger.resend:
            return False
        before = self.ledger.run.shared(_ByPath, self._earlier_by_path).get(path, [])
        if not any(record.finished for record in before):
            return False
        entries: Iterable[Entry] = (entry for entry in storage.walk(path) if entry.path == path)
        if before[-1].table:  # Its data files never change.
            entries = [Entry(path, 0, before[-1].version)]
        return any(self._spec.is_finished(entry, before) for entry in entries)

    def _earlier_by_path(self) -> _ByPath:
        return _ByPath(self.ledger.history.earlier().readings)

    def _start(self, planned: list[InputRecord], removed: list[InputRecord]) -> None:
        """Store the plan and look again, so that one of two runs that start together sees both."""
        history = self.ledger.history
        with storage_errors(self.ledger.folder, "write to", UsageError):
            plans = history.start(planned + removed)
            try:
                self._guard(planned, history.earlier().readings if plans else [])
            except UsageError:
                storage.delete(*plans)
                raise

    def _guard(self, planned: list[InputRecord], earlier: list[InputRecord]) -> list[str]:
        """Name what was sent under other rules, or raise UsageError if that is not allowed."""
        found = [] if self.ledger.resend else conflicts(self._spec, planned, earlier)
        if found and not self._spec.allow_mapping_change:
            raise UsageError(found[0].message())
        return [conflict.source for conflict in found]


def _key_if_reachable(source: KeyLoader) -> str | None:
    """Load the key if possible. A launcher need not have the access that workers have."""
    with suppress(UsageError):
        return source.load().value
    return None
