"""The screening stage."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import apache_beam as beam
import msgspec

from transforms.core.chunk import CHUNK_BYTES, PackedEvents, compress, decompress
from transforms.core.errors import RunStopped, UsageError
from transforms.core.receipt import SLOTS, slots_in
from transforms.ledger.faults import storage_errors
from transforms.ledger.ledger import Ledger
from transforms.ledger.screening.screen import Screen
from transforms.runtime.parking import Parked
from transforms.runtime.stage import Outputs, StageFn, StageTransform, as_dead_letters, run_stage

_MAX_HELD_BYTES = 32_000_000
_Parcel = bytes | Parked


class ScreenEvents(StageTransform):
    """Each input's packed events to those that no run has sent, packed by device.

    `is_one_bundle` says that one worker sees them all in one go, so that they need no grouping.
    """

    def __init__(self, ledger: Ledger, *, is_one_bundle: bool, is_in_process: bool) -> None:
        super().__init__()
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
        keyed = [stage.main for stage in parcels] | beam.Flatten()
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

    def _add(self, screen: Screen, pieces: list[PackedEvents]) -> list[list[PackedEvents]]:
        with self._stopping_run(), storage_errors(self._ledger.folder, "read"):
            if not self.run.stop.requested():
                return list(filter(None, [screen.add(pieces)]))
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
                pieces, letters = result
                yield from filter(None, [pieces])
                yield from as_dead_letters(letters)


class _ScreenBundleFn(_LedgerFn):
    def begin(self) -> None:
        self._screen = Screen(self._ledger, range(SLOTS), self.tally)

    def process(self, pieces: list[PackedEvents]) -> Iterator[Any]:
        yield from self._add(self._screen, pieces)

    def end(self) -> Iterator[Any]:
        return self._finish(self._screen)


class _ScreenGroupFn(_LedgerFn):
    def begin(self) -> None:
        # A guard may have refused another input a moment ago, on another worker.
        self.run.stop.cause()

    def process(self, group: tuple[int, Iterable[Any]]) -> Iterator[Any]:
        partition, parcels = group
        screen = Screen(self._ledger, slots_in(partition, self._ledger.partitions), self.tally)
        for parcel in parcels:
            data = decompress(parcel if isinstance(parcel, bytes) else parcel.take())
            yield from self._add(screen, msgspec.msgpack.decode(data, type=list[PackedEvents]))
        yield from self._finish(screen)


class _GatherFn(_LedgerFn):
    """Joins small pieces, as a shuffle costs by the element."""

    def __init__(self, ledger: Ledger, is_in_process: bool) -> None:
        super().__init__(ledger)
        self._is_in_process = is_in_process

    def begin(self) -> None:
        self._pieces: dict[int, list[PackedEvents]] = defaultdict(list)
        self._sizes: dict[int, int] = defaultdict(int)

    def process(self, pieces: list[PackedEvents]) -> Iterator[Any]:
        for piece in pieces:
            self._pieces[piece.partition].append(piece)
            self._sizes[piece.partition] += len(piece.data)
            if self._sizes[piece.partition] >= CHUNK_BYTES:
                yield from self._give(piece.partition)
        if sum(self._sizes.values()) > _MAX_HELD_BYTES:
            yield from self.end()

    def end(self) -> Iterator[Any]:
        for partition in list(self._pieces):
            yield from self._give(partition)

    def _give(self, partition: int) -> list[tuple[int, _Parcel]]:
        del self._sizes[partition]
        data = compress(msgspec.msgpack.encode(self._pieces.pop(partition)))
        with self._stopping_run():
            return [(partition, Parked.of(data, self.run) if self._is_in_process else data)]
        return []
