"""The ledger as one run uses it: open it, skip what it lists, add to it, close it."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace
from xxhash import xxh3_64_hexdigest

from transforms.core.errors import UsageError
from transforms.core.receipt import slots_in
from transforms.core.records import Event
from transforms.core.tally import Tally
from transforms.destinations.secret import Secret
from transforms.ledger.faults import storage_errors
from transforms.ledger.history import History, InputRecord, Records, Scope
from transforms.ledger.journal import Journal, merge_small_files
from transforms.ledger.lookup import ReceiptLookup
from transforms.ledger.owner import Claim, Ownership
from transforms.ledger.receipt_files import list_receipt_files
from transforms.runtime import storage
from transforms.runtime.context import RunContext
from transforms.runtime.roles import KeyLoader
from transforms.runtime.storage import Entry

_VERIFIED_AT_START_BYTES = 16_000_000
_BEGINNING_BYTES = 65_536
_REPLAYED = ":replay"


@dataclass(frozen=True, kw_only=True)
class Ledger:
    folder: str
    run: RunContext
    run_id: str
    destination: str
    partitions: int
    mapping: str
    """A fingerprint of everything that decides a row's insert_id."""
    scope: Scope
    former_fingerprints: Mapping[str, str]
    """Today's fingerprints of the mapping and the scope, by those that earlier releases stored."""
    key_source: KeyLoader | None
    """None for `check`, which only reads."""
    is_replay: bool = False
    is_partial: bool = False
    resend: bool = False
    adopt_key: bool = False
    allow_mapping_change: bool = False

    @property
    def _receipts(self) -> str:
        return storage.join(self.folder, "receipts")

    @property
    def _history(self) -> History:
        return History(storage.join(self.folder, "inputs"), self.run_id, self.former_fingerprints)

    @property
    def _ownership(self) -> Ownership:
        return Ownership(self.folder, self.destination)

    def open(self, entries: list[Entry], tally: Tally) -> list[Entry]:
        """The entries that need reading, if the guards pass."""
        with storage_errors(self.folder, "read"):
            self._ownership.read()
            has_receipts = storage.retrying_vanished(self._verify_receipts)
            records = self._history.earlier()
        if self.key_source is not None:
            key = self.key_source.load().value
            with storage_errors(self.folder, "write to", UsageError):
                self._ownership.claim(key, has_receipts, self.adopt_key)
                storage.probe(self._receipts)
                for path in [] if has_receipts else records.paths:
                    storage.delete(path)
        if self.is_replay:
            return entries

        if self.resend or not has_receipts:
            records = Records([], {})
        # `check` reads everything, to say how much of it was sent before.
        wanted = [
            e for e in entries if self.key_source is None or not self._is_finished(e, records)
        ]
        tally.files_finished_before += len(entries) - len(wanted)
        readings = list(map(self._reading_of, wanted))
        self._guard_mapping(readings, records, tally)
        if self.key_source is not None:
            with storage_errors(self.folder, "write to", UsageError):
                self._history.start(readings)
        return wanted

    def cursor(self, path: str) -> int | None:
        with storage_errors(self.folder, "read"):
            if self.resend or not storage.files_in(self._receipts):
                return None
            reading = self._history.earlier().readings.get((path, self.mapping))
        return reading.cursor if reading and reading.scope.covers(self.scope) else None

    def unsent(self, partition: int, events: list[Event]) -> list[Event]:
        if self.resend:
            return events
        with storage_errors(self.folder, "read"):
            lookup = self.run.shared(
                ReceiptLookup, partial(ReceiptLookup, self._receipts, self.run_id)
            )
            return lookup.unsent(slots_in(partition, self.partitions), events)

    def journal(self, key: Secret) -> Journal:
        return Journal(self._receipts, self.run_id, Claim(self._ownership, key))

    def close(self, tally: Tally, is_complete: bool) -> None:
        """Runs once every row is accounted for, so only then can an input count as finished."""
        if self.key_source is None:
            return
        reached_destination = bool(tally.delivered or tally.already_sent)
        sent = tally.files_with_events if reached_destination else set()

        def ended(reading: InputRecord) -> InputRecord:
            is_done = (
                is_complete and not self.is_partial and reading.path not in tally.files_to_retry
            )
            return replace(
                reading,
                sent=reading.path in sent,
                finished=is_done and bool(reading.version),
                cursor=tally.cursor if is_done else None,
            )

        with storage_errors(self.folder, "write to"):
            if self.is_replay:
                mapping = self.mapping + _REPLAYED
                readings = [
                    InputRecord(path, mapping, self.scope, self.run_id, sent=True) for path in sent
                ]
            else:
                readings = list(map(ended, self._history.started()))
            self._history.end(readings)
            if is_complete and tally.delivered and not self.resend:
                merge_small_files(self._receipts, self.run_id)

    def _verify_receipts(self) -> bool:
        """Checks every file's size, and the newest whole. Others are checked as they are read."""
        files = list_receipt_files(self._receipts)
        budget = _VERIFIED_AT_START_BYTES
        for file in sorted(files, key=lambda file: file.run_id, reverse=True):
            if budget > 0:
                file.read()
                budget -= file.size()
        return bool(files)

    def _is_finished(self, entry: Entry, records: Records) -> bool:
        reading = records.readings.get((storage.as_text(entry.path), self.mapping))
        if reading is None or not reading.finished:
            return False
        return reading.version == entry.version and reading.scope.covers(self.scope)

    def _reading_of(self, entry: Entry) -> InputRecord:
        path = storage.as_text(entry.path)
        reading = InputRecord(path, self.mapping, self.scope, self.run_id, entry.version, sent=True)
        if not storage.is_remote(path):
            with contextlib.suppress(OSError):
                digest = xxh3_64_hexdigest(storage.read(entry.path, size=_BEGINNING_BYTES))
                reading.beginning = f"{entry.size}:{digest}"
        return reading

    def _guard_mapping(self, readings: list[InputRecord], records: Records, tally: Tally) -> None:
        sent = [reading for reading in records.readings.values() if reading.sent]
        names = partial(_names_where, sent)
        under_this = names(lambda mapping: mapping == self.mapping)
        under_other = names(lambda mapping: mapping.removesuffix(_REPLAYED) != self.mapping)
        changed = [
            reading.path
            for reading in readings
            if not under_other.isdisjoint((reading.path, reading.beginning))
            and under_this.isdisjoint((reading.path, reading.beginning))
        ]
        if not changed:
            return
        if self.key_source is not None and not self.allow_mapping_change:
            others = f" and {len(changed) - 1:,} more inputs" if changed[1:] else ""
            raise UsageError(
                f"Events from {changed[0]}{others} were already sent under another mapping, time "
                "zone or reading flag. Under this one they may get new insert_ids, which would "
                "double the history. Go back to the earlier settings, or `ampfill replay` only the "
                "dead letters. To send all the same, pass --allow_mapping_change."
            )
        tally.warn("mapping_changed", changed[0], len(changed))


def _names_where(readings: list[InputRecord], wanted: Callable[[str], bool]) -> set[str]:
    names = ((r.path, r.beginning) for r in readings if wanted(r.mapping))
    return {name for pair in names for name in pair if name}
