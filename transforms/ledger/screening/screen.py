"""The screening stage, which finds the events that are new and accounts for the others.

An event's fate may depend on any other event in its slots. So the screen is shown all events,
settles their fates, and is then shown them again in the same order.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from operator import itemgetter
from typing import Any

import apache_beam as beam
import numpy as np
from msgspec.structs import replace

from ampfill.transforms.core.arrays import Mask, grouped
from ampfill.transforms.core.clock import started_at
from ampfill.transforms.core.dead_letters import Origin
from ampfill.transforms.core.events import FOR_LEDGER, Events, Page, unpacked
from ampfill.transforms.core.receipts import Receipts, are_profiles, as_type, first_number, slots_in
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.ledger.folder import storage_errors
from ampfill.transforms.ledger.ledger import InputLedger, Ledger
from ampfill.transforms.ledger.receipts.files import Family
from ampfill.transforms.ledger.receipts.lookup import Standing, were_sent
from ampfill.transforms.ledger.screening.changes import (
    Compared,
    EarlierRuns,
    compare_profiles,
    find_versions_across_files,
    hold_versions,
    merge_early_rows,
)
from ampfill.transforms.ledger.screening.fates import (
    BOOKS_REVENUE,
    IS_FINISHED,
    MAY_BE_CHANGED,
    MAY_BE_MISREAD,
    SIGHTING,
    Fate,
    FateHandler,
    Fates,
    Numbers,
    Screened,
)
from ampfill.transforms.ledger.screening.repeats import Bookings, Twins, find_own_ids, find_repeats
from ampfill.transforms.ledger.screening.resends import RecentlySent
from ampfill.transforms.runtime.spill import Shuffle, Spill
from ampfill.transforms.runtime.spool import Spool, SpoolFn, SpoolRef, Waiting
from ampfill.transforms.runtime.stage import (
    Outputs,
    StageFn,
    StageTransform,
    as_dead_letters,
    run_stage,
)


class Screen:
    """Settles the fates of a range of slots. It must be given all of the run's events in them."""

    def __init__(self, ledger: Ledger, slots: range, tally: Tally) -> None:
        self._ledger = ledger
        self._tally = tally
        self._lookup = None if ledger.resend else ledger.lookup()
        self._recent = RecentlySent(ledger, slots) if ledger.resend else None
        self._journal = ledger.screens_journal()
        self._past = ledger.run.shared(EarlierRuns, lambda: EarlierRuns(ledger))
        self._slots = slots
        self._sightings = Shuffle(SIGHTING, slots)
        self._outcomes = FateHandler(ledger, tally, self._journal)
        self._orders = Bookings()
        self._twins = Twins()
        self._files: dict[Origin, int] = {}
        self._unread_by_send: set[Origin] = set()
        self._tickets = 0

    def add(self, events: Events) -> None:
        seen = as_type(as_type(events.facts, FOR_LEDGER), SIGHTING)
        seen["ticket"] = np.arange(self._tickets, self._tickets + len(seen))
        self._tickets += len(seen)
        # An order is booked once in any case, so its copies need no one's judgement.
        books = (events.facts["revenue_micros"] != 0) & (events.facts["order_digest"] == 0)
        traits = self._look_up(seen) * MAY_BE_CHANGED | books * BOOKS_REVENUE
        for origin, is_its in events.by_origin():
            seen["file"][is_its] = self._number_of(origin)
            if origin in self._unread_by_send:
                traits |= is_its * IS_FINISHED
            if self._lookup and self._past.generation_of(origin):
                traits |= is_its * MAY_BE_CHANGED
            for _, is_held in self._ledger.misread(events, origin) if self._lookup else ():
                traits |= (is_its & is_held) * MAY_BE_MISREAD
        seen["traits"] = traits
        self._sightings.add(seen)
        self._orders.add(events.facts, seen)
        self._twins.add(seen)

    def settle(self) -> None:
        self._fates, self._numbers = self._settled()
        self.close()

    def outcome_of(self, events: Events) -> Screened:
        """Carry out the fates of a set of events. Sets must come in the order of `add`."""
        count, fates, numbers = len(events), self._fates, self._numbers
        self._fates, self._numbers = fates[count:], numbers[count:]
        if self._recent:
            self._recent.count(events.facts.compress(fates[:count] == Fate.NEW), self._tally)
        return self._outcomes.of(events, fates[:count], numbers[:count])

    def finish(self) -> None:
        if self._journal:
            self._journal.write()

    def close(self) -> None:
        self._sightings.close()
        self._orders.close()
        self._twins.close()

    def _number_of(self, origin: Origin) -> int:
        if origin not in self._files:
            # Parts of one file may differ in what their positions count, and in how they read.
            whole_file = replace(origin, unit="row", read_as=(origin.format,))
            self._files[origin] = self._files.setdefault(whole_file, len(self._files))
            if InputLedger(self._ledger, origin.input).send_would_skip(origin.file):
                self._unread_by_send.add(origin)
        return self._files[origin]

    def _look_up(self, seen: Receipts) -> Mask:
        """Fill in the standings, and mark the events that could be other versions of sent ones."""
        seen["standing"] = Standing.UNKNOWN
        if not self._lookup or are_profiles(seen).all():
            return np.zeros(len(seen), bool)
        seen["standing"], is_shared = self._lookup.look(seen)
        is_shared |= seen["standing"] == Standing.HELD
        return is_shared | self._past.resemble_one_in_flight(seen)

    def _settled(self) -> tuple[Fates, Numbers]:
        """Return each event's fate and the number of its update or copy, in their order."""
        fates, numbers = np.zeros(self._tickets, np.uint8), np.zeros(self._tickets, np.uint32)
        for slots, seen in self._sightings.by_slots():
            if (is_profile := are_profiles(seen)).any():
                profiles, seen = seen.compress(is_profile), seen.compress(~is_profile)
                compared = self._compare_profiles(profiles, slots)
                fates[profiles["ticket"]], numbers[profiles["ticket"]] = compared[:2]
            self._settle_events(seen, slots, fates, numbers)
        for again in self._orders.settle(fates, self._slots, *self._ledger.orders()):
            if len(again):
                example = list(self._files)[again["file"][0]].file
                self._tally.warn("repeated_order", example, len(again))
        self._twins.settle(fates)
        return fates, numbers

    def _settle_events(
        self, seen: Receipts, slots: range, all_fates: Fates, numbers: Numbers
    ) -> None:
        """Settle the fates of events. Under --resend, only the run's own repeats are found."""
        fates = np.where(were_sent(seen["standing"]), Fate.SENT, Fate.NEW).astype(np.uint8)
        if self._lookup:
            find_own_ids(seen, fates, slots, self._lookup)
        if (is_unread := (seen["traits"] & IS_FINISHED > 0) & (fates == Fate.SENT)).any():
            all_fates[seen["ticket"][is_unread]] = Fate.SENT
            seen, fates = seen.compress(~is_unread), fates[~is_unread]
        repeats, files = find_repeats(seen, fates), list(self._files)
        merge_early_rows(seen, fates)
        generations = np.array(list(map(self._past.generation_of, files)), np.intp)
        is_alike = fates[repeats.places] >= Fate.COPY
        numbers[seen["ticket"][repeats.places[is_alike]]] = repeats.copies[is_alike]
        for number, at in grouped(seen["file"][repeats.places[repeats.is_in_other_files]]):
            self._tally.rows_in_other_files[files[number].file] += len(at)
        # Had the earlier run finished, a newer file's row would have found its key sent.
        is_newer = generations[seen["file"]] > 0 if generations.any() else False
        fates[(fates == Fate.VARIANT_ACROSS_FILES) & is_newer] = Fate.OUTLIVED
        if self._lookup:
            superseded = hold_versions(seen, fates, generations, self._lookup, self._past)
            if self._journal:
                self._journal.mark(Family.HELD, superseded)
        if any(self._files.values()):
            find_versions_across_files(seen, fates, np.array([one.format for one in files]))
        all_fates[seen["ticket"]] = fates

    def _compare_profiles(self, seen: Receipts, slots: range) -> Compared:
        ledger = self._ledger
        stored = ledger.lookup().on_any_day([Family.PROFILES], slots, seen)
        compared = compare_profiles(
            seen, stored, first_number(started_at(ledger.run_id)), ledger.resend
        )
        self._tally.profiles.update(compared.counts)
        if self._journal:
            self._journal.mark(Family.PROFILES, compared.intents)
            self._journal.write()
        return compared


class ScreenEvents(StageTransform):
    """Takes each input's events, and gives as `Waiting` those that no run has sent."""

    def __init__(self, ledger: Ledger, spool: Spool) -> None:
        super().__init__()
        self._ledger = ledger
        self._spool = spool

    def expand(self, inputs: Sequence[beam.PCollection]) -> Outputs:
        # By their receipts, which for events with a `key` is not by their devices.
        by_receipt = partial(SpoolFn, self._spool, self._ledger.partitions, itemgetter("slot"))
        spooled = [
            run_stage(events, f"Spool{number}", by_receipt())
            for number, events in enumerate(inputs)
        ]
        refs = [stage.main for stage in spooled] | beam.Flatten()
        refs.element_type = SpoolFn.gives
        screen = _ScreenFn(self._ledger, self._spool)
        screened = run_stage(refs | beam.GroupByKey(), "Screen", screen)
        tallies = [stage.tallies for stage in (*spooled, screened)] | "Tallies" >> beam.Flatten()
        return screened._replace(tallies=tallies)


class _ScreenFn(StageFn):
    def __init__(self, ledger: Ledger, spool: Spool) -> None:
        super().__init__(ledger.run)
        self._ledger = ledger
        self._spool = spool

    def begin(self) -> None:
        # A guard may have refused another input a moment ago, on another worker.
        self.run.stop.cause()

    def process(self, group: tuple[int, Iterable[SpoolRef]]) -> Iterator[Any]:
        partition, refs = group
        slots = slots_in(partition, self._ledger.partitions)
        with (
            self.stopping_run(),
            storage_errors(self._ledger.folder, "read"),
            closing(Screen(self._ledger, slots, self.tally)) as screen,
            closing(Spill()) as spill,
        ):
            pages = []
            for ref in refs:
                if self.run.stop.requested():
                    return
                screen.add(unpacked(self._spool.read(ref)))
                pages.append(self._spool.kept(ref, spill))
            yield from self._screened(screen, pages, spill)

    def _screened(self, screen: Screen, pages: list[Page], spill: Spill) -> Iterator[Any]:
        screen.settle()
        for page in pages:
            if self.run.stop.requested():
                return
            ref = self._spool.again(page, spill)
            goes, rewritten, letters = screen.outcome_of(unpacked(self._spool.read(ref)))
            if goes.any():
                yield Waiting.of_some(ref, goes)
            if rewritten:
                yield Waiting(self._spool.put(rewritten.packed()))
            yield from as_dead_letters(letters)
        screen.finish()
