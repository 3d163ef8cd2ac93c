"""Counting distinct ids in bounded memory, in parts that merge in any order."""

import numpy as np

from ampfill.transforms.core.arrays import Digests, run_starts

_KEPT = 1 << 18
"""So many digests take 2 MB, and give a standard error of 0.2%."""


class DistinctCount:
    """Keeps the lowest digests. Once some are dropped, how low they are tells how many there were.

    >>> count = DistinctCount()
    >>> count.add(np.array([7, 9, 7], np.uint64))
    >>> count.total()
    2
    """

    def __init__(self) -> None:
        self._parts: list[Digests] = []
        self._held = 0
        self._highest = np.uint64(2**64 - 1)

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, digests: Digests) -> None:
        if len(low := digests[digests <= self._highest]):
            self._parts.append(low)
            self._held += len(low)
        if self._held > 2 * _KEPT:
            self._lowest()

    def update(self, other: "DistinctCount") -> None:
        for part in other._parts:
            self.add(part)

    def total(self) -> int:
        lowest = self._lowest()
        return len(lowest) if len(lowest) < _KEPT else round((_KEPT - 1) * 2**64 / int(lowest[-1]))

    def _lowest(self) -> Digests:
        ordered = np.sort(np.concatenate([np.empty(0, np.uint64), *self._parts]))
        lowest: Digests = ordered[run_starts(ordered)][:_KEPT].copy()
        if len(lowest) == _KEPT:
            self._highest = lowest[-1]
        self._parts, self._held = [lowest], len(lowest)
        return lowest
