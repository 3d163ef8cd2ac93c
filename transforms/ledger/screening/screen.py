"""Lets new events through, and accounts for the others.

Most events are plainly new or plainly sent, and are not even unpacked. The rest wait on disk until
every event of their slots has been seen.
"""

from collections.abc import Iterator
from itertools import compress as chosen

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from transforms.core.arrays import Flags
from transforms.core.chunk import (
    MARK,
    PackedEvents,
    Page,
    compress,
    decompress,
    pack,
    pack_by_partition,
    unpack,
)
from transforms.core.profile_receipt import first_number
from transforms.core.receipt import (
    PROFILE_KINDS,
    IdKind,
    Receipts,
    are_profiles,
    kind_of,
    kinds_of,
    only_receipts,
    partitions_of,
)
from transforms.core.records import DeadLetter, Event, Origin
from transforms.core.run_ids import started_at
from transforms.core.tally import Tally
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.files import Family
from transforms.ledger.receipts.lookup import Standing
from transforms.ledger.screening.fates import (
    Fate,
    Fates,
    settle,
    twins_among,
    versions_across_files,
)
from transforms.ledger.screening.outcomes import Outcomes
from transforms.ledger.screening.profiles import Compared, compare, number_updates
from transforms.ledger.screening.sightings import NO_TICKET, SIGHTING, Sightings
from transforms.runtime.spill import Spill

Screened = tuple[list[PackedEvents], list[DeadLetter]]


class Screen:
    """It must be given all of a run's events whose receipts are in these slots."""

    def __init__(self, ledger: Ledger, slots: range, tally: Tally) -> None:
        self._ledger = ledger
        self._tally = tally
        self._lookup = None if ledger.resend else ledger.lookup()
        self._journal = ledger.marks_journal()
        self._outcomes = Outcomes(ledger, tally, self._journal)
        self._sightings = Sightings(slots)
        self._files: dict[Origin, int] = {}
        self._unread_by_send: set[Origin] = set()
        self._spill = Spill()
        self._waiting: list[Page] = []
        self._tickets = 0
        self._has_event_ids = False

    def add(self, pieces: list[PackedEvents]) -> list[PackedEvents]:
        """Those of the events that can go now, by device."""
        seen = self._sightings_of(pieces)
        waits = self._must_wait(seen)
        self._has_event_ids |= bool(seen["twin"].any())
        self._find_former_events(pieces, seen)
        is_sent = seen["standing"] <= Standing.SENT_BY_FIRST_RELEASE
        waits &= ~is_sent
        seen["ticket"] = np.where(waits, self._tickets + np.cumsum(waits) - 1, NO_TICKET)
        self._tickets += int(waits.sum())
        self._learn_occurrences(seen)
        is_counted, goes = np.ones(len(seen), bool), ~(waits | is_sent)
        passing, start = [], 0
        for piece in pieces:
            part, start = slice(start, start + piece.length), start + piece.length
            if piece.origin in self._unread_by_send:
                is_counted[part] = ~is_sent[part]
            passing += self._divide(piece, seen[part], goes[part], waits[part])
        self._sightings.add(seen if is_counted.all() else seen.compress(is_counted))
        return passing

    def finish(self) -> Iterator[Screened]:
        start = 0
        fates, numbers = self._settle()
        for page in self._waiting:
            events = unpack(decompress(self._spill.take_bytes(page)))
            part, start = slice(start, start + len(events)), start + len(events)
            going, letters = self._outcomes.of(events, fates[part].tolist())
            if going and kind_of(going[0].receipt) in PROFILE_KINDS:
                number_updates(going, numbers[part][fates[part] == Fate.NEW].tolist())
            yield self._packed(going), letters
        if self._journal:
            self._journal.write()

    def close(self) -> None:
        self._sightings.close()
        self._spill.close()

    def _sightings_of(self, pieces: list[PackedEvents]) -> Receipts:
        marks = np.frombuffer(b"".join([piece.marks for piece in pieces]), np.uint8)
        rows = np.zeros((len(marks) // MARK.itemsize, SIGHTING.itemsize), np.uint8)
        rows[:, : MARK.itemsize] = marks.reshape(-1, MARK.itemsize)
        seen = rows.view(SIGHTING).ravel()
        for origin in {piece.origin for piece in pieces} - self._files.keys():
            # Ranges of one file differ in what their positions count.
            self._files[origin] = self._files.setdefault(
                replace(origin, unit="row"), len(self._files)
            )
            if self._ledger.send_would_skip(origin):
                self._unread_by_send.add(origin)
        files = [self._files[piece.origin] for piece in pieces]
        seen["file"] = np.repeat(files, [piece.length for piece in pieces])
        seen["standing"] = Standing.UNKNOWN
        return seen

    def _must_wait(self, seen: Receipts) -> Flags:
        """Also fills in the standings."""
        if are_profiles(seen).all():
            return np.ones(len(seen), bool)
        waits, lookup, kinds = self._sightings.may_repeat(seen), self._lookup, kinds_of(seen)
        waits |= are_profiles(seen)
        if lookup:
            seen["standing"], is_shared = lookup.look(seen)
            waits |= is_shared | (seen["standing"] == Standing.HELD)
            if np.any(kinds != IdKind.CONTENT):
                waits |= (kinds != IdKind.CONTENT) & lookup.has(Family.IDS)
                waits |= (kinds == IdKind.MAPPED) & lookup.has(Family.FIRST_RELEASE)
        return waits

    def _find_former_events(self, pieces: list[PackedEvents], seen: Receipts) -> None:
        """A row that the first release made another event of has been sent, if that event was."""
        if self._lookup and any(piece.former for piece in pieces):
            parts = [piece.former or bytes(len(piece.marks)) for piece in pieces]
            standings, _ = self._lookup.look(np.frombuffer(b"".join(parts), MARK))
            was_sent = (standings <= Standing.SENT_BY_FIRST_RELEASE) & (
                seen["standing"] != Standing.SENT
            )
            seen["standing"][was_sent] = Standing.SENT_BY_FIRST_RELEASE

    def _learn_occurrences(self, seen: Receipts) -> None:
        """From now on, a change to a row that the first release sent is noticed."""
        is_old = seen["standing"] == Standing.SENT_BY_FIRST_RELEASE
        if self._journal and is_old.any():
            is_old &= kinds_of(seen) == IdKind.CONTENT
            self._journal.mark(Family.SEEN, only_receipts(seen.compress(is_old)))
            self._journal.write_if_due()

    def _divide(
        self, piece: PackedEvents, seen: Receipts, goes: Flags, waits: Flags
    ) -> list[PackedEvents]:
        going, waiting = np.count_nonzero(goes), np.count_nonzero(waits)
        if waiting < piece.length:
            self._outcomes.count(piece.origin, already_sent=int(piece.length - going - waiting))
        if going == piece.length:
            ends = np.array([seen["device_slot"].min(), seen["device_slot"].max()])
            if set(partitions_of(ends, self._ledger.partitions).tolist()) == {piece.partition}:
                return [piece]
        if waiting == piece.length:
            self._waiting.append(self._spill.put_bytes(compress(piece.data)))
        elif going or waiting:
            events = unpack(piece.data)
            if waiting:
                data = pack(list(chosen(events, waits.tolist())))
                self._waiting.append(self._spill.put_bytes(compress(data)))
            return self._packed(list(chosen(events, goes.tolist())))
        return []

    def _packed(self, events: list[Event]) -> list[PackedEvents]:
        return pack_by_partition(events, self._ledger.partitions)

    def _settle(self) -> tuple[Fates, NDArray[np.uint32]]:
        """By ticket: each waiting event's fate and, for a profile, the number of its update."""
        fates, numbers = np.zeros(self._tickets, np.uint8), np.zeros(self._tickets, np.uint32)
        # Some warnings need every event, and not only those that wait.
        needs_all = any(self._files.values()) or self._has_event_ids
        if not (self._tickets or needs_all):
            return fates, numbers
        for slots, seen in self._sightings.by_slots(only_awaited=not needs_all):
            if (is_profile := are_profiles(seen)).any():
                profiles, seen = seen.compress(is_profile), seen.compress(~is_profile)
                compared = self._compare_profiles(profiles, slots)
                fates[profiles["ticket"]], numbers[profiles["ticket"]] = compared[:2]
            waits = seen["ticket"] != NO_TICKET
            fates[seen["ticket"][waits]] = self._settle_events(seen, slots)[waits]
        if self._journal:
            self._journal.write()
        return fates, numbers

    def _settle_events(self, seen: Receipts, slots: range) -> Fates:
        fates, superseded = settle(seen, slots, self._lookup)
        if self._journal:
            self._journal.mark(Family.HELD, superseded)
        if any(self._files.values()) and len(split := versions_across_files(seen, fates)):
            example = list(self._files)[split["file"][0]].file
            self._tally.warn("versions_in_one_run", example, len(split))
        if self._has_event_ids and len(twins := twins_among(seen, fates)):
            self._tally.warn(
                "shared_event_id", list(self._files)[twins["file"][0]].file, len(twins)
            )
        return fates

    def _compare_profiles(self, seen: Receipts, slots: range) -> Compared:
        ledger = self._ledger
        stored = ledger.lookup().on_any_day([Family.PROFILES], slots, seen)
        compared = compare(seen, stored, first_number(started_at(ledger.run_id)), ledger.resend)
        self._tally.profiles.update(compared.counts)
        if self._journal:
            self._journal.mark(Family.PROFILES, compared.intents)
            self._journal.write_if_due()
        return compared
