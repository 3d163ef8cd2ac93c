"""The batching stage."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from transforms.batch.ordering import AsTheyCome, InTimeOrder
from transforms.core.events import NO_EVENTS, Events
from transforms.runtime.context import RunContext
from transforms.runtime.gathering import Gatherer
from transforms.runtime.parking import parcel_of
from transforms.runtime.roles import Ordering

_CHUNKS_PER_BATCH = 2
_Keyed = tuple[int, Events]


@dataclass(frozen=True, kw_only=True)
class Batching:
    partitions: int
    is_ordered: bool
    is_in_process: bool

    @property
    def ordering(self) -> Ordering:
        return InTimeOrder() if self.is_ordered else AsTheyCome()


class BatchByDevice(beam.PTransform):
    """Events to (partition, chunks). A device's events all have one partition."""

    def __init__(self, run: RunContext, batching: Batching) -> None:
        super().__init__()
        self._run = run
        self._batching = batching

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        chunks = events | "KeyByDevice" >> beam.ParDo(_KeyFn(self._batching.partitions))
        chunks.element_type = beam.typehints.KV[int, Events]
        if not self._batching.is_ordered:
            return chunks | beam.GroupIntoBatches(_CHUNKS_PER_BATCH)
        run = self._run if self._batching.is_in_process else None
        pack = beam.MapTuple(lambda partition, chunk: (partition, parcel_of(chunk, run)))
        # GroupIntoBatches promises no order, so sorting needs each partition whole.
        return chunks | "Pack" >> pack.with_output_types(tuple[int, Any]) | beam.GroupByKey()


class _KeyFn(beam.DoFn):
    def __init__(self, partitions: int) -> None:
        self._partitions = partitions

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(self._partitions, "device_slot")
        self._given: Counter[int] = Counter()

    def process(self, events: Events) -> Iterator[Any]:
        yield from self._counted(self._gatherer.add(events))

    def finish_bundle(self) -> Iterator[WindowedValue]:
        """The rest, then empty chunks to complete each batch.

        GroupIntoBatches keeps an incomplete batch for a later bundle, which locally starts only
        when this one has waited out its slowest device.
        """
        yield from map(GlobalWindows.windowed_value, self._counted(self._gatherer.rest()))
        for partition, given in self._given.items():
            for _ in range(-given % _CHUNKS_PER_BATCH):
                yield GlobalWindows.windowed_value((partition, NO_EVENTS))

    def _counted(self, chunks: Iterable[_Keyed]) -> Iterator[_Keyed]:
        for partition, chunk in chunks:
            self._given[partition] += 1
            yield partition, chunk
