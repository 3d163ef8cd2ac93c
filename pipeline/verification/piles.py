"""Records in a temporary file, which come back in piles that each have a range of digests."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import joined, starts_of
from transforms.core.events import Page
from transforms.runtime.spill import Spill

_HELD_BYTES = 8_000_000
_READ_BYTES = 32_000_000


class Piles:
    def __init__(self, kind: np.dtype[Any], count: int) -> None:
        """`kind` has a `low`, which is a digest."""
        self._kind = kind
        self._spill = Spill()
        self._held: list[NDArray[Any]] = []
        self._held_bytes = 0
        self._edges: list[NDArray[np.int64]] = []
        """For each write, where the piles begin and end in the file."""
        self.count = count

    def add(self, records: NDArray[Any]) -> None:
        self._held.append(records)
        self._held_bytes += records.nbytes
        if self._held_bytes >= _HELD_BYTES:
            self._store()

    def pile(self, number: int) -> Iterator[NDArray[Any]]:
        """In parts."""
        self._store()
        data = bytearray()
        for edges in self._edges:
            data += self._spill.read(Page(edges[number], edges[number + 1] - edges[number]))
            if len(data) >= _READ_BYTES:
                yield np.frombuffer(data, self._kind)
                data = bytearray()
        yield np.frombuffer(data, self._kind)

    def close(self) -> None:
        self._spill.close()

    def _store(self) -> None:
        if not self._held:
            return
        held, self._held, self._held_bytes = joined(self._held, self._kind), [], 0
        numbers = ((held["low"] >> 32) * np.uint64(self.count) >> 32).astype(np.uint16)
        ordered = held.take(np.argsort(numbers, kind="stable"))
        page = self._spill.put_bytes(ordered.tobytes())
        sizes = np.bincount(numbers, minlength=self.count) * self._kind.itemsize
        self._edges.append(page.offset + starts_of(sizes))
