"""Lets new events through, and accounts for the others.

Most events are plainly new or plainly sent. The rest wait on disk until
every event of their slots has been seen.
"""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from transforms.core.arrays import Flags
from transforms.core.events import FOR_LEDGER, Events, Page
from transforms.core.hints import MAY_HAVE_A_FULLER_ROW, Hint
from transforms.core.profile_receipt import first_number
from transforms.core.receipt import (
    IdKind,
    Receipts,
    are_profiles,
    as_type,
    kinds_of,
    only_receipts,
)
from transforms.core.records import DeadLetter, Origin
from transforms.core.run_ids import started_at
from transforms.core.tally import Tally
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.files import WITH_MAPPED_IDS, Family
from transforms.ledger.receipts.lookup import Standing, were_sent
from transforms.ledger.screening.fates import Fate, Fates
from transforms.ledger.screening.orders import Orders
from transforms.ledger.screening.outcomes import Outcomes
from transforms.ledger.screening.past import Past
from transforms.ledger.screening.profiles import Compared, compare, numbered_updates
from transforms.ledger.screening.repeats import find_own_ids, find_repeats, twins_among
from transforms.ledger.screening.sightings import NO_TICKET, SIGHTING, Sightings
from transforms.ledger.screening.versions import hold_versions, versions_across_files
from transforms.runtime.spill import Spill

Screened = tuple[Events, list[DeadLetter]]

_DEPENDS_ON_OTHERS = (MAY_HAVE_A_FULLER_ROW | Hint.BOOKS_ONCE).value


class Screen:
    """It must be given all of a run's events whose receipts are in these slots."""

    def __init__(self, ledger: Ledger, slots: range, tally: Tally) -> None:
        self._ledger = ledger
        self._tally = tally
        self._lookup = None if ledger.resend else ledger.lookup()
        self._journal = ledger.screens_journal()
        self._past = ledger.run.shared(Past, lambda: Past(ledger))
        self._slots = slots
        self._orders = Orders()
        self._outcomes = Outcomes(ledger, tally, self._journal)
        self._sightings = Sightings(slots)
        self._files: dict[Origin, int] = {}
        self._unread_by_send: set[Origin] = set()
        self._spill = Spill()
        self._waiting: list[Page] = []
        self._tickets = 0
        self._has_event_ids = False

    def add(self, events: Events) -> Events:
        """Those that can go now."""
        seen = as_type(as_type(events.facts, FOR_LEDGER), SIGHTING)
        seen["standing"] = Standing.UNKNOWN
        waits = self._must_wait(seen)
        for origin, is_its in events.by_origin() if self._lookup else ():
            if self._past.generation_of(origin):
                waits |= is_its & (kinds_of(seen) == IdKind.CONTENT)
        self._has_event_ids |= bool(seen["twin"].any())
        self._find_aliases(events.facts["alias"], seen)
        is_sent = were_sent(seen["standing"])
        waits &= ~is_sent
        seen["ticket"] = np.where(waits, self._tickets + np.cumsum(waits) - 1, NO_TICKET)
        self._tickets += int(waits.sum())
        self._learn_occurrences(seen)
        is_counted = np.ones(len(seen), bool)
        for origin, is_its in events.by_origin():
            seen["file"][is_its] = self._number_of(origin)
            if origin in self._unread_by_send:
                is_counted &= ~(is_its & is_sent)
            if np.any(is_its & ~waits):
                self._outcomes.count(origin, already_sent=int(np.sum(is_its & is_sent)))
        self._sightings.add(seen if is_counted.all() else seen.compress(is_counted))
        self._orders.add(events.facts, seen)
        if waits.any():
            self._waiting.append(self._spill.put_bytes(events.only(waits).packed()))
        return events.only(~(waits | is_sent))

    def finish(self) -> Iterator[Screened]:
        start = 0
        fates, numbers = self._settle()
        for again in self._orders.settle(fates, self._slots, *self._ledger.orders()):
            self._warn("repeated_order", again)
        for page in self._waiting:
            events = self._spill.take(page)
            part, start = slice(start, start + len(events)), start + len(events)
            goes, letters = self._outcomes.of(events, fates[part])
            is_profile = are_profiles(events.facts)
            if updates := events.only(goes & is_profile):
                yield numbered_updates(updates, numbers[part][goes & is_profile]), []
            yield events.only(goes & ~is_profile), letters
        if self._journal:
            self._journal.write()

    def close(self) -> None:
        self._sightings.close()
        self._orders.close()
        self._spill.close()

    def _number_of(self, origin: Origin) -> int:
        if origin not in self._files:
            # Ranges of one file differ in what their positions count.
            whole_file = replace(origin, unit="row")
            self._files[origin] = self._files.setdefault(whole_file, len(self._files))
            if self._ledger.send_would_skip(origin):
                self._unread_by_send.add(origin)
        return self._files[origin]

    def _must_wait(self, seen: Receipts) -> Flags:
        """Also fills in the standings."""
        if are_profiles(seen).all():
            return np.ones(len(seen), bool)
        waits, lookup, kinds = self._sightings.may_repeat(seen), self._lookup, kinds_of(seen)
        waits |= are_profiles(seen) | (seen["hints"] & _DEPENDS_ON_OTHERS > 0)
        if lookup:
            seen["standing"], is_shared = lookup.look(seen)
            seen["marks"] = self._past.holding_marks(seen)
            waits |= is_shared | (seen["standing"] == Standing.HELD) | (seen["marks"] > 0)
            waits |= self._past.resemble_one_in_flight(seen)
            if np.any(kinds != IdKind.CONTENT):
                waits |= (kinds != IdKind.CONTENT) & lookup.has(Family.IDS)
                waits |= (kinds == IdKind.MAPPED) & lookup.has(*WITH_MAPPED_IDS)
        return waits

    def _find_aliases(self, aliases: Receipts, seen: Receipts) -> None:
        """A row that the first release made another event of has been sent, if that event was."""
        at = np.flatnonzero((aliases["low"] != 0) & (seen["standing"] != Standing.SENT))
        if self._lookup and len(at):
            was_sent = self._lookup.has_sent(aliases.take(at))
            seen["standing"][at[was_sent]] = Standing.SENT_BY_FIRST_RELEASE

    def _learn_occurrences(self, seen: Receipts) -> None:
        """From now on, a change to a row that the first release sent is noticed."""
        is_old = seen["standing"] == Standing.SENT_BY_FIRST_RELEASE
        if self._journal and is_old.any():
            is_old &= kinds_of(seen) == IdKind.CONTENT
            self._journal.mark(Family.SEEN, only_receipts(seen.compress(is_old)))
            self._journal.write_if_due()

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
        """With no lookup, only repeats are found."""
        fates = np.where(were_sent(seen["standing"]), Fate.SENT, Fate.NEW).astype(np.uint8)
        if self._lookup:
            find_own_ids(seen, fates, slots, self._lookup)
        find_repeats(seen, fates)
        if self._lookup:
            generations = np.array(list(map(self._past.generation_of, self._files)), np.intp)
            superseded = hold_versions(seen, fates, generations, self._lookup, self._past)
            if self._journal:
                self._journal.mark(Family.HELD, superseded)
        if any(self._files.values()):
            self._warn("versions_in_one_run", versions_across_files(seen, fates))
        if self._has_event_ids:
            self._warn("shared_event_id", twins_among(seen, fates))
        return fates

    def _warn(self, kind: str, seen: Receipts) -> None:
        if len(seen):
            self._tally.warn(kind, list(self._files)[seen["file"][0]].file, len(seen))

    def _compare_profiles(self, seen: Receipts, slots: range) -> Compared:
        ledger = self._ledger
        stored = ledger.lookup().on_any_day([Family.PROFILES], slots, seen)
        compared = compare(seen, stored, first_number(started_at(ledger.run_id)), ledger.resend)
        self._tally.profiles.update(compared.counts)
        if self._journal:
            self._journal.mark(Family.PROFILES, compared.intents)
            self._journal.write()
        return compared
