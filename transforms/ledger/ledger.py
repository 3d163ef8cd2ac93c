"""The ledger as one run uses it: open it, skip what it lists, add to it, close it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from transforms.core.arrays import Flags
from transforms.core.errors import UsageError
from transforms.core.events import Events
from transforms.core.receipt import Receipts
from transforms.core.records import Origin
from transforms.core.suppressed import Suppressed
from transforms.core.tally import Tally
from transforms.destinations.secret import Secret
from transforms.ledger.corrections import Windows, may_have_been_misread, write_windows
from transforms.ledger.event_types import merge_type_notes, note_types
from transforms.ledger.faults import receipts_folder, storage_errors
from transforms.ledger.inputs.history import History, InputRecord, as_ended, paths_sent
from transforms.ledger.inputs.terms import Terms
from transforms.ledger.owner import Claim, Ownership
from transforms.ledger.receipts.files import list_receipt_files
from transforms.ledger.receipts.in_flight import clear_notes, earlier_notes, notes_folder
from transforms.ledger.receipts.journal import Journal
from transforms.ledger.receipts.lookup import ReceiptLookup
from transforms.ledger.receipts.own import OwnReceipts
from transforms.ledger.receipts.upkeep import compact_profiles, merge_small_files
from transforms.ledger.suppression import suppressed_entries
from transforms.runtime import storage
from transforms.runtime.context import RunContext
from transforms.runtime.roles import KeyLoader

_VERIFIED_AT_START_BYTES = 16_000_000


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
    windows: Windows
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

    def misread(self, events: Events, origin: Origin) -> Iterator[tuple[str, Flags]]:
        """Yield each correction that may touch this origin, with the events in its window."""
        traits = self.inputs[origin.input].traits.union(origin.read_as)
        return may_have_been_misread(events.facts, traits, self.windows)

    def notes_in_flight(self) -> Receipts:
        return earlier_notes(notes_folder(self._receipts), self.run_id)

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
        """Runs once every row is accounted for, so only then can an input count as finished."""
        if not self.sends:
            return
        with storage_errors(self.folder, "write to"):
            plans = self.history.started()
            planned = [record for plan in plans.values() for record in plan]
            records = [as_ended(record, tally, is_complete) for record in planned]
            # With several inputs, it is not known which of them a replayed path was read by.
            if self.is_replay and len(self.inputs) == 1:
                [spec] = self.inputs.values()
                records += [spec.replay_record(path, self.run_id) for path in paths_sent(tally)]
            self.history.end(records, plans)
            if is_complete and not self.resend:
                merge_small_files(self._receipts, self.run_id)
                merge_small_files(self._orders, self.run_id)
            if is_complete:
                merge_type_notes(self.folder)
                compact_profiles(self._receipts, self.run_id)
                clear_notes(self._receipts, self.run_id, tally.days)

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
        """Checks every file's size, and the newest whole. Others are checked as they are read."""
        files = list_receipt_files(self._receipts)
        budget = 0 if storage.is_remote(self.folder) else _VERIFIED_AT_START_BYTES
        for file in sorted(files, key=lambda file: file.run_id, reverse=True):
            if budget > 0:
                file.read()
                budget -= file.size()
        return bool(files)
