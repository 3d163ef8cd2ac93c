"""What goes beside the bodies in a batch of events."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh32_intdigest

from transforms.core.arrays import Indexes, ranks_among_equals
from transforms.core.columns import texts
from transforms.core.columns.column import Column
from transforms.core.columns.texts import Texts
from transforms.core.events import FACTS, Events
from transforms.core.receipt import (
    IdKind,
    Receipts,
    are_profiles,
    as_type,
    digests_in,
    kinds_of,
    slots_of,
)
from transforms.core.rows import Rank, RowSet
from transforms.core.scalars import Row
from transforms.destinations.destination import Destination

_LONGEST_CURRENCY = 20


def events_of(
    bodies: Texts,
    receipts: Receipts,
    rows: RowSet,
    at: Indexes,
    *,
    keys: Column,
    users: Column,
    times: NDArray[np.int64],
    devices: NDArray[np.uint64] | None = None,
) -> Events:
    """`at` are their rows. A profile's time is its rank. `devices` are the keys' digests."""
    facts = as_type(receipts, FACTS)
    facts["device"] = digests_in(keys) if devices is None else devices
    facts["user"] = facts["device"] if keys is users else digests_in(users)
    facts["time"], facts["position"] = times, rows.positions[at]
    facts["group"], facts["event_id"] = facts["device"], -1
    _set_ranks(facts, rows.rank, at)
    if are_profiles(receipts).any():
        facts["device_slot"], facts["detail"] = facts["slot"], times
    else:
        facts["device_slot"] = slots_of(facts["device"])
        if np.any(kinds_of(receipts) != IdKind.CONTENT):
            facts["detail"] = np.fromiter(map(xxh32_intdigest, texts.one_by_one(bodies)), "i8")
    return Events.of(
        rows.origin,
        facts,
        body=bodies,
        key=keys.utf8(),
        user=users.where(users.is_present()).utf8(),
    )


def with_revenue(
    events: Events, at: Indexes, booking: list[Row], destination: Destination
) -> Events:
    """Note what the events in these places book. `booking` has the revenue fields of each."""
    currencies = np.full(len(events), None)
    for place, event in zip(at.tolist(), booking, strict=True):
        currency, amount = destination.revenue_of(event)
        if amount and math.isfinite(amount * 1e6):
            events.facts["revenue_micros"][place] = round(amount * 1e6)
            currencies[place] = currency[:_LONGEST_CURRENCY]
    return events.with_texts("currency", texts.texts_of(currencies.tolist())) if len(at) else events


def _set_ranks(facts: NDArray[Any], rank: Rank, at: Indexes) -> None:
    """By file, range and row, and then by each event's turn among those of its row."""
    file, start, number = rank
    turns = np.minimum(ranks_among_equals(at), 255) if np.any(at[1:] <= at[:-1]) else 0
    facts["rank_high"] = min(file, 2**22 - 1) << 42 | min(start, 2**42 - 1)
    facts["rank_low"] = number + at << 8 | turns
