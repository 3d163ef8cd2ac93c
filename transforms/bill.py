"""The billing stage, which counts what a run has delivered: events, users, days and revenue.

Amplitude bills by events, or by tracked users. A tracked user is a user id, or an anonymous device.
A device on which someone signs in counts as that user, even if only an identify says so.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np

from ampfill.transforms.core.arrays import concat_records, is_in
from ampfill.transforms.core.events import FACTS, Delivered, Hint, count_by_day
from ampfill.transforms.core.receipts import (
    IDENTIFY_CODE,
    Receipts,
    are_profiles,
    type_codes_of,
)
from ampfill.transforms.runtime.pairs import GatherPairsFn, TakePairsFn
from ampfill.transforms.runtime.spool import Spool
from ampfill.transforms.runtime.stage import StageTransform, run_stage

_COUNTED_AT_ONCE = 16_000
_MOST_TOTALS = 100_000
"""Beyond these, revenue is not told apart by type, as an id may have got into the types."""


class CountBill(StageTransform):
    """Takes the `Delivered` of each last stage, and gives tallies."""

    def __init__(self, spool: Spool, partitions: int) -> None:
        super().__init__()
        self._settings = spool, partitions

    def expand(self, delivered: Sequence[beam.PCollection]) -> list[beam.PCollection]:
        # Each has its own step: the local runner would hold a Flatten's input in memory.
        counted = [
            run_stage(some, f"CountEvents{number}", _EventsFn(*self._settings))
            for number, some in enumerate(delivered)
        ]
        pairs = [stage.main for stage in counted] | beam.Flatten()
        pairs.element_type = GatherPairsFn.gives
        devices = run_stage(pairs | beam.GroupByKey(), "CountDevices", _DevicesFn(*self._settings))
        return [stage.tallies for stage in (*counted, devices)]


class _EventsFn(GatherPairsFn):
    """Counts many requests' events at once, as each step has a cost however few they are."""

    def begin(self) -> None:
        super().begin()
        self._uncounted: list[Delivered] = []
        self._length = 0

    def process(self, delivered: Delivered) -> Iterator[Any]:
        self._uncounted.append(delivered)
        self._length += len(delivered.facts)
        if self._length >= _COUNTED_AT_ONCE:
            yield from self._count()

    def end(self) -> Iterator[Any]:
        yield from self._count() if self._uncounted else ()
        yield from super().end()

    def _count(self) -> Iterator[Any]:
        parts, self._uncounted, self._length, tally = self._uncounted, [], 0, self.tally
        facts = concat_records([part.facts for part in parts], FACTS)
        origins = {digest: one for part in parts for digest, one in part.origins.items()}
        tally.delivered_days.update(count_by_day(facts, origins))
        self._count_revenue(facts.compress(facts["revenue_micros"] != 0))
        is_event, users = ~are_profiles(facts), facts["user"].copy()
        is_billed = is_event & (type_codes_of(facts) != IDENTIFY_CODE)
        tally.billed_events += int(is_billed.sum())
        is_tracked = is_billed & (facts["hints"] & Hint.TRACKS_NO_USER.value == 0)
        tally.tracked_users.add(users[is_tracked & (users != 0)])
        is_paired = is_tracked | (is_event & (users != 0))
        yield from self.gather(facts if is_paired.all() else facts.compress(is_paired))

    def _count_revenue(self, facts: Receipts) -> None:
        months = facts["time"].astype("M8[ms]").astype("M8[M]").astype(np.int64).tolist()
        bookings, amounts = facts["booking"].tolist(), facts["revenue_micros"].tolist()
        totals = self.tally.revenue_micros
        for booking, month, micros in zip(bookings, months, amounts, strict=True):
            key = (*divmod(booking, 1 << 32), month)
            has_room = key in totals or len(totals) < _MOST_TOTALS
            totals[key if has_room else (key[0], 0, month)] += int(micros)


class _DevicesFn(TakePairsFn):
    def take(self, pairs: Receipts) -> Iterable[Any]:
        is_anonymous = pairs["user"] == 0
        anonymous = np.unique(pairs["device"][is_anonymous])
        sign_ins = pairs.compress(~is_anonymous & is_in(pairs["device"], anonymous))
        # If several users sign in on a device, its anonymous events need only one of them.
        sign_ins = sign_ins.take(np.argsort(sign_ins["user"]))
        signed_in, firsts = np.unique(sign_ins["device"], return_index=True)
        self.tally.tracked_users.add(sign_ins["user"][firsts])
        self.tally.anonymous_devices += len(anonymous) - len(signed_in)
        return ()
