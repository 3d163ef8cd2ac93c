"""The batching stage: events to batches by partition, as they come or sorted by time."""

from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.texts import Texts
from ampfill.transforms.core.events import NO_EVENTS, Events, Page, unpacked
from ampfill.transforms.core.receipts import (
    IDENTIFY_CODE,
    Receipts,
    are_profiles,
    slots_of,
    type_codes_of,
)
from ampfill.transforms.runtime.spill import Spill
from ampfill.transforms.runtime.spool import Chunker, Spool, SpoolFn, SpoolRef
from ampfill.transforms.runtime.stage import Outputs, StageTransform, run_stage

_RUN_BYTES = 16_000_000
_OFFERED_EVENTS = 2_000
_OFFERED_BYTES = 8_000_000


class AsTheyCome:
    is_by_device = True

    def arrange(self, chunks: Iterable[Events]) -> Iterable[Events]:
        return chunks


@dataclass
class InTimeOrder:
    spool: Spool
    is_by_device: bool = False

    def arrange(self, chunks: Iterable[SpoolRef]) -> Iterator[Events]:
        for events in sorted_by_time(unpacked(self.spool.read(chunk)) for chunk in chunks):
            yield from events.in_parts(_OFFERED_EVENTS, _OFFERED_BYTES)


def sorted_by_time(chunks: Iterable[Events], run_bytes: int = _RUN_BYTES) -> Iterator[Events]:
    """A merge sort that keeps sorted runs on disk, as one partition may not fit in memory.

    It gives one group after another, so that requests seldom wait for each other.
    """
    with closing(Spill()) as spill:
        runs, held, size = [], [], 0
        for chunk in chunks:
            held.append(chunk)
            if (size := size + chunk.weight) > run_bytes:
                runs.append(deque(spill.put(_sorted(held))))
                size = 0
        fronts: list[tuple[Events, deque[Page]]] = [(_sorted(held), deque())]
        fronts += [(spill.take(pages.popleft()), pages) for pages in runs]
        while fronts := [(front, pages) for front, pages in fronts if front]:
            # Nothing that is still on disk comes before this.
            bound = min(front.table["sort_key"][-1].as_py() for front, _ in fronts)
            due = []
            for number, (front, pages) in enumerate(fronts):
                count = bisect_right(front.table["sort_key"], bound, key=pa.LargeBinaryScalar.as_py)
                due.append(front[:count])
                is_spent = count == len(front) and pages
                fronts[number] = spill.take(pages.popleft()) if is_spent else front[count:], pages
            yield _sorted(due) if len(due) > 1 else due[0]


def _sorted(parts: list[Events]) -> Events:
    """Join and sort events. This empties `parts`, so that there are two copies at most."""
    events = Events.concat(parts)
    parts.clear()
    if events.table["sort_key"].null_count:
        events = events.with_texts("sort_key", _sort_keys(events.facts))
    return events.take(pc.sort_indices(events.table["sort_key"]).to_numpy().astype(int))


def _sort_keys(facts: Receipts) -> Texts:
    """Make keys that sort by group, time, event_id, identifies first, and then input order.

    A table of profiles has today's values, so it comes last. The bytes sort as the numbers would.
    """
    times = np.where(are_profiles(facts), np.iinfo(np.int64).max, facts["time"])
    signed = (np.asarray(one).view(np.uint64) ^ 2**63 for one in (times, facts["event_id"].copy()))
    is_other = (type_codes_of(facts) != IDENTIFY_CODE).astype(np.uint64)
    columns = (facts["group"], *signed, is_other, facts["rank_high"], facts["rank_low"])
    numbers = np.stack(columns, axis=1).astype(">u8")
    return texts.from_buffer(numbers.tobytes(), np.arange(len(facts) + 1) * 8 * len(columns))


_CHUNKS_PER_BATCH = 2

_Keyed = tuple[int, Events]


class BatchByDevice(beam.PTransform):
    """Turns events into (partition, chunks). A device's events all have one partition."""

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
        self._gatherer = Chunker(self._partitions, itemgetter("device_slot"))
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
