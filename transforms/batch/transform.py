"""The batching stage, for events that may go in any order and for those that must be sorted."""

from collections import Counter
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from transforms.core.events import NO_EVENTS, Events
from transforms.core.receipt import Receipts, slots_of
from transforms.runtime.gathering import Gatherer, SpoolFn
from transforms.runtime.spool import Spool
from transforms.runtime.stage import Outputs, StageTransform, run_stage

_CHUNKS_PER_BATCH = 2

_Keyed = tuple[int, Events]


class BatchByDevice(beam.PTransform):
    """Events to (partition, chunks). A device's events all have one partition."""

    def __init__(self, partitions: int) -> None:
        super().__init__()
        self._partitions = partitions

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        chunks = events | "KeyByDevice" >> beam.ParDo(_KeyFn(self._partitions))
        chunks.element_type = beam.typehints.KV[int, Events]
        return chunks | beam.GroupIntoBatches(_CHUNKS_PER_BATCH)


class BatchForSorting(StageTransform):
    """Events to (partition, all of its refs), as GroupIntoBatches promises no order.

    A group's events all have one partition.
    """

    def __init__(self, spool: Spool, partitions: int) -> None:
        super().__init__()
        self._fn = SpoolFn(spool, partitions, _slots_of_groups)

    def expand(self, events: beam.PCollection) -> Outputs:
        spooled = run_stage(events, "KeyByGroup", self._fn)
        return spooled._replace(main=spooled.main | beam.GroupByKey())


def _slots_of_groups(facts: Receipts) -> Receipts:
    return slots_of(facts["group"])


class _KeyFn(beam.DoFn):
    def __init__(self, partitions: int) -> None:
        self._partitions = partitions

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(self._partitions, itemgetter("device_slot"))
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
