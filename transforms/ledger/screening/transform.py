"""The screening stage."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import apache_beam as beam

from transforms.core.errors import RunStopped, UsageError
from transforms.core.events import Events
from transforms.core.receipt import SLOTS, slots_in
from transforms.ledger.faults import storage_errors
from transforms.ledger.ledger import Ledger
from transforms.ledger.screening.screen import Screen
from transforms.runtime.gathering import Gatherer
from transforms.runtime.parking import Parcel, opened, parcel_of
from transforms.runtime.stage import Outputs, StageFn, StageTransform, as_dead_letters, run_stage


class ScreenEvents(StageTransform):
    """Each input's events to those that no run has sent.

    `is_one_bundle` says that one worker sees them all in one go, so that they need no grouping.
    Otherwise no event passes until the collections in `after` are complete.
    """

    def __init__(
        self,
        ledger: Ledger,
        *,
        after: Sequence[beam.PCollection],
        is_one_bundle: bool,
        is_in_process: bool,
    ) -> None:
        super().__init__()
        self._after = after
        self._ledger = ledger
        self._is_one_bundle = is_one_bundle
        self._is_in_process = is_in_process

    def expand(self, inputs: Sequence[beam.PCollection]) -> Outputs:
        if self._is_one_bundle:
            return run_stage(inputs[0], "Screen", _ScreenBundleFn(self._ledger))
        parcels = [
            run_stage(events, f"Gather{number}", _GatherFn(self._ledger, self._is_in_process))
            for number, events in enumerate(inputs)
        ]
        awaited = [
            one | f"Await{number}" >> beam.FlatMap(lambda _: ()).with_output_types(Any)
            for number, one in enumerate(self._after)
        ]
        keyed = [*(stage.main for stage in parcels), *awaited] | beam.Flatten()
        typed = keyed | beam.MapTuple(lambda *pair: pair).with_output_types(tuple[int, Any])
        screened = run_stage(typed | beam.GroupByKey(), "Screen", _ScreenGroupFn(self._ledger))
        tallies = [stage.tallies for stage in (*parcels, screened)] | "Tallies" >> beam.Flatten()
        return screened._replace(tallies=tallies)


class _LedgerFn(StageFn):
    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger.run)
        self._ledger = ledger

    @contextmanager
    def _stopping_run(self) -> Iterator[None]:
        try:
            yield
        except (RunStopped, UsageError) as error:
            self.run.stop.request(RunStopped(str(error)))

    def _add(self, screen: Screen, events: Events) -> list[Events]:
        with self._stopping_run(), storage_errors(self._ledger.folder, "read"):
            if not self.run.stop.requested():
                return list(filter(None, [screen.add(events)]))
        return []

    def _finish(self, screen: Screen) -> Iterator[Any]:
        """A stopped run has not seen everything, so what waits is left for the next."""
        with closing(screen):
            results = screen.finish()
            while not self.run.stop.requested():
                result = None
                with self._stopping_run(), storage_errors(self._ledger.folder, "read"):
                    result = next(results, None)
                if result is None:
                    return
                events, letters = result
                yield from filter(None, [events])
                yield from as_dead_letters(letters)


class _ScreenBundleFn(_LedgerFn):
    gives = Events

    def begin(self) -> None:
        self._screen = Screen(self._ledger, range(SLOTS), self.tally)

    def process(self, events: Events) -> Iterator[Any]:
        yield from self._add(self._screen, events)

    def end(self) -> Iterator[Any]:
        return self._finish(self._screen)


class _ScreenGroupFn(_LedgerFn):
    gives = Events

    def begin(self) -> None:
        # A guard may have refused another input a moment ago, on another worker.
        self.run.stop.cause()

    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[Any]:
        partition, parcels = group
        screen = Screen(self._ledger, slots_in(partition, self._ledger.partitions), self.tally)
        for parcel in parcels:
            yield from self._add(screen, opened(parcel))
        yield from self._finish(screen)


class _GatherFn(_LedgerFn):
    """Keys events by their receipts, which for those with a `key` is not by their devices."""

    def __init__(self, ledger: Ledger, is_in_process: bool) -> None:
        super().__init__(ledger)
        self._is_in_process = is_in_process

    def begin(self) -> None:
        self._gatherer = Gatherer(self._ledger.partitions, "slot")

    def process(self, events: Events) -> Iterator[Any]:
        yield from self._parcels(self._gatherer.add(events))

    def end(self) -> list[tuple[int, Parcel]]:
        return self._parcels(self._gatherer.rest())

    def _parcels(self, chunks: Iterable[tuple[int, Events]]) -> list[tuple[int, Parcel]]:
        run = self.run if self._is_in_process else None
        with self._stopping_run():
            return [(partition, parcel_of(chunk, run)) for partition, chunk in chunks]
        return []
