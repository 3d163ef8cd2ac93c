"""The screening stage."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from operator import itemgetter
from typing import Any

import apache_beam as beam

from transforms.core.events import Page, unpacked
from transforms.core.receipt import slots_in
from transforms.ledger.faults import storage_errors
from transforms.ledger.ledger import Ledger
from transforms.ledger.screening.screen import Screen
from transforms.runtime.gathering import SpoolFn
from transforms.runtime.spill import Spill
from transforms.runtime.spool import Parcel, Spool, Waiting
from transforms.runtime.stage import Outputs, StageFn, StageTransform, as_dead_letters, run_stage


class ScreenEvents(StageTransform):
    """Each input's events to `Waiting`: those that no run has sent."""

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

    def process(self, group: tuple[int, Iterable[Parcel]]) -> Iterator[Any]:
        partition, refs = group
        screen = Screen(self._ledger, slots_in(partition, self._ledger.partitions), self.tally)
        with (
            closing(screen),
            closing(Spill()) as spill,
            self.stopping_run(),
            storage_errors(self._ledger.folder, "read"),
        ):
            pages = []
            for ref in refs:
                if self.run.stop.requested():
                    return
                screen.add(unpacked(self._spool.read(ref)))
                # A partition may not fit in memory, and a runner may give it only once.
                pages.append(ref if isinstance(ref, Page) else spill.put_bytes(ref))
            yield from self._screened(screen, pages, spill)

    def _screened(self, screen: Screen, pages: list[Page], spill: Spill) -> Iterator[Any]:
        screen.settle()
        for page in pages:
            if self.run.stop.requested():
                return
            ref = page if self._spool.is_in_process else spill.read(page)
            goes, rewritten, letters = screen.outcome_of(unpacked(self._spool.read(ref)))
            if goes.any():
                yield Waiting.of_some(ref, goes)
            if rewritten:
                yield Waiting(self._spool.put(rewritten.packed()))
            yield from as_dead_letters(letters)
        screen.finish()
