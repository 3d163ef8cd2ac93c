"""The order in which a partition's events are offered for delivery."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing

import pyarrow as pa
import pyarrow.compute as pc

from transforms.core.events import Events, Page
from transforms.runtime.parking import Parcel, opened
from transforms.runtime.spill import Spill

_RUN_BYTES = 50_000_000
_OFFERED_EVENTS = 2_000
_OFFERED_BYTES = 8_000_000


class AsTheyCome:
    def arrange(self, chunks: Iterable[Events]) -> Iterable[Events]:
        return chunks


class InTimeOrder:
    def arrange(self, chunks: Iterable[Parcel]) -> Iterator[Events]:
        for events in sorted_by_time(map(opened, chunks)):
            yield from events.in_parts(_OFFERED_EVENTS, _OFFERED_BYTES)


def sorted_by_time(chunks: Iterable[Events], run_bytes: int = _RUN_BYTES) -> Iterator[Events]:
    """A merge sort that keeps sorted runs on disk, as one partition may not fit in memory."""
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
            bound = min(front.table["order"][-1].as_py() for front, _ in fronts)
            due = []
            for number, (front, pages) in enumerate(fronts):
                count = bisect_right(front.table["order"], bound, key=pa.LargeBinaryScalar.as_py)
                due.append(front[:count])
                is_spent = count == len(front) and pages
                fronts[number] = spill.take(pages.popleft()) if is_spent else front[count:], pages
            yield _sorted(due) if len(due) > 1 else due[0]


def _sorted(parts: list[Events]) -> Events:
    """Empties `parts`, so that there are two copies at most."""
    events = Events.joined(parts)
    parts.clear()
    return events.take(pc.sort_indices(events.table["order"]).to_numpy().astype(int))
