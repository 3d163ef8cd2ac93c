"""Gathering which users were seen on which devices, so that each device's pairs are in one place.

There may be more pairs than fit in memory. They cross a GroupByKey through the spool, and come
back a range of devices at a time.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import apache_beam as beam
import numpy as np

from ampfill.transforms.core.arrays import concat_records, grouped
from ampfill.transforms.core.pairs import PAIR, NewPairs
from ampfill.transforms.core.receipts import Receipts, partitions_of, slots_in
from ampfill.transforms.runtime.spill import Shuffle
from ampfill.transforms.runtime.spool import Spool, SpoolRef
from ampfill.transforms.runtime.stage import StageFn

_HELD_PAIRS = 200_000
_HELD_PARTS = 1_000


class _PairFn(StageFn):
    def __init__(self, spool: Spool, partitions: int) -> None:
        super().__init__(spool.run)
        self.spool = spool
        self._partitions = partitions


class GatherPairsFn(_PairFn):
    """The stage before the GroupByKey. It outputs, by partition, the pairs given to `gather`."""

    gives = beam.typehints.KV[int, Any]

    def begin(self) -> None:
        self._new_pairs = NewPairs()
        self._held: list[Receipts] = []
        self._held_pairs = 0

    def gather(self, facts: Receipts) -> Iterator[Any]:
        if len(pairs := self._new_pairs.among(facts)):
            self._held.append(pairs)
            self._held_pairs += len(pairs)
        if self._held_pairs > _HELD_PAIRS or len(self._held) > _HELD_PARTS:
            yield from self._spooled()

    def end(self) -> Iterator[Any]:
        return self._spooled()

    def _spooled(self) -> Iterator[Any]:
        pairs, self._held, self._held_pairs = concat_records(self._held, PAIR), [], 0
        with self.stopping_run():
            for partition, at in grouped(partitions_of(pairs["slot"], self._partitions)):
                yield partition, self.spool.put(pairs.take(at).tobytes())


class TakePairsFn(_PairFn):
    """The stage after the GroupByKey."""

    def process(self, group: tuple[int, Iterable[SpoolRef]]) -> Iterator[Any]:
        partition, refs = group
        slots = slots_in(partition, self._partitions)
        with closing(Shuffle(PAIR, slots)) as shuffle, self.stopping_run():
            for ref in refs:
                shuffle.add(np.frombuffer(self.spool.read(ref), PAIR))
            for _, pairs in shuffle.by_slots():
                yield from self.take(pairs)

    def take(self, pairs: Receipts) -> Iterable[Any]:
        """Take all the pairs of some devices. A pair may come more than once."""
        raise NotImplementedError
