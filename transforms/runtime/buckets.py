"""Records that wait on disk, and come back a range of slots at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from transforms.core.arrays import joined
from transforms.core.events import Page
from transforms.core.receipt import Receipts
from transforms.runtime.spill import Spill

_HELD_RECORDS = 60_000
_SETTLED_AT_ONCE = 250_000
_BUCKETS = 256


class Buckets:
    def __init__(self, slots: range, kind: np.dtype[Any]) -> None:
        """`kind` has a `slot`."""
        self._edges = np.unique(np.linspace(slots.start, slots.stop, _BUCKETS + 1).astype(np.int64))
        self._kind = kind
        self._held: list[Receipts] = []
        self._held_count = 0
        self._spill = Spill()
        self._pages: list[list[Page]] = [[] for _ in self._edges[1:]]

    def add(self, records: Receipts) -> None:
        self._held.append(records)
        self._held_count += len(records)
        if self._held_count >= _HELD_RECORDS:
            self._store()

    def by_slots(self) -> Iterator[tuple[range, Receipts]]:
        """Each slot's in the order of arrival."""
        if not self._spill.size:
            yield range(self._edges[0], self._edges[-1]), joined(self._held, self._kind)
            return
        self._store()
        parts, start = [], self._edges[0]
        for pages, stop in zip(self._pages, self._edges[1:], strict=True):
            parts += [np.frombuffer(self._spill.take_bytes(page), self._kind) for page in pages]
            if sum(map(len, parts)) >= _SETTLED_AT_ONCE or stop == self._edges[-1]:
                whole, parts = joined(parts, self._kind), []
                yield range(start, stop), whole
                start = stop

    def close(self) -> None:
        self._spill.close()

    def _store(self) -> None:
        held, self._held, self._held_count = joined(self._held, self._kind), [], 0
        held = held.take(np.argsort(held["slot"].astype(np.uint16), kind="stable"))
        cuts = held["slot"].astype(np.int64).searchsorted(self._edges[1:-1])
        for pages, part in zip(self._pages, np.split(held, cuts), strict=True):
            if len(part):
                pages.append(self._spill.put_bytes(part.tobytes()))
