"""What becomes of the events that had to wait until all others of their slots were seen."""

import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import Flags, among, first_of_run, joined, run_starts
from transforms.core.receipt import (
    RECEIPT,
    IdKind,
    Receipts,
    kinds_of,
    occurrences_of,
)
from transforms.ledger.receipts.files import WITH_MAPPED_IDS, Family
from transforms.ledger.receipts.lookup import ReceiptLookup, Standing, were_sent
from transforms.ledger.screening.sightings import NO_TICKET


class Fate(enum.IntEnum):
    NEW = 0
    SENT = 1
    REPEAT = 2
    """The same event came earlier in this run."""
    VARIANT = 3
    """So did its id, for the same occurrence or key, but with other content."""
    REUSED = 4
    CHANGED = 5
    OUTDATED = 6
    """A later row has the same profile."""
    CONFLICT = 7
    """Other rows have the same profile, and none is the latest."""


Fates = NDArray[np.uint8]


class Settled(NamedTuple):
    fates: Fates
    superseded: Receipts
    """Refused events of which another version now goes, and which must not follow it."""


def settle(seen: Receipts, slots: range, lookup: ReceiptLookup | None) -> Settled:
    """`seen` are sightings of events. With no lookup, only repeats are found."""
    fates = np.where(were_sent(seen["standing"]), Fate.SENT, Fate.NEW).astype(np.uint8)
    waits = seen["ticket"] != NO_TICKET
    if lookup:
        _find_own_ids(seen, waits, fates, slots, lookup)
    _find_repeats(seen, fates)
    if lookup is None:
        return Settled(fates, np.empty(0, RECEIPT))
    return Settled(fates, _find_changes(seen, waits, fates, lookup))


def _find_own_ids(
    seen: Receipts, waits: Flags, fates: Fates, slots: range, lookup: ReceiptLookup
) -> None:
    places = np.flatnonzero(waits & (kinds_of(seen) != IdKind.CONTENT))
    if not len(places):
        return
    asked = seen.take(places)
    is_keyed = kinds_of(asked) == IdKind.KEYED
    families = (Family.IDS,) if is_keyed.all() else WITH_MAPPED_IDS
    earlier = lookup.on_any_day(families, slots, asked)
    has_id = among(_digests(asked), np.sort(_digests(earlier)))
    is_same = among(_with_occurrence(asked), np.sort(_with_occurrence(earlier)))
    fates[places[has_id]] = np.where(is_keyed | is_same, Fate.SENT, Fate.REUSED)[has_id]


def _digests(receipts: Receipts) -> Receipts:
    digests = np.empty(len(receipts), [("low", ">u8"), ("high", ">u4")])
    digests["low"], digests["high"] = receipts["low"], receipts["high"]
    return digests.view("S12")


def _with_occurrence(receipts: Receipts) -> NDArray[np.uint64]:
    both: NDArray[np.uint64] = receipts["low"] ^ occurrences_of(receipts)
    return both


def _find_repeats(seen: Receipts, fates: Fates) -> None:
    new = np.flatnonzero(fates == Fate.NEW)
    places = new[np.argsort(seen["low"][new].astype(np.uint64), kind="stable")]
    starts = run_starts(seen["low"][places], seen["high"][places])
    later, first = seen.take(places[~starts]), seen.take(places[first_of_run(starts)][~starts])
    kinds = kinds_of(later)
    fates[places[~starts]] = np.select(
        [
            (kinds == IdKind.MAPPED) & (occurrences_of(later) != occurrences_of(first)),
            (kinds != IdKind.CONTENT) & (later["detail"] != first["detail"]),
        ],
        [Fate.REUSED, Fate.VARIANT],
        Fate.REPEAT,
    )


def _find_changes(seen: Receipts, waits: Flags, fates: Fates, lookup: ReceiptLookup) -> Receipts:
    is_open = waits & (fates == Fate.NEW)
    fates[is_open & (seen["standing"] == Standing.HELD)] = Fate.CHANGED
    # An event that the destination refused has been through all this before.
    places = np.flatnonzero(is_open & (seen["standing"] == Standing.UNKNOWN))
    asked, superseded = seen.take(places), []
    in_this_run = np.sort(seen["low"].astype(np.uint64)) if len(places) else seen["low"]
    for day, some in lookup.days_of(asked):
        occurrences, earlier = occurrences_of(asked)[some], occurrences_of(day.receipts)
        is_gone = ~among(day.lows, in_this_run)
        is_changed = among(
            occurrences, np.sort(earlier[is_gone & (day.standings == Standing.SENT)])
        )
        fates[places[some[is_changed]]] = Fate.CHANGED
        is_replaced = is_gone & among(earlier, np.sort(occurrences[~is_changed]))
        superseded.append(day.receipts.compress(is_replaced & (day.standings == Standing.REFUSED)))
    return joined(superseded, RECEIPT)


def versions_across_files(seen: Receipts, fates: Fates) -> Receipts:
    """One sighting for each occurrence that gets a new event, while no file has all its events."""
    places = np.flatnonzero((kinds_of(seen) == IdKind.CONTENT) & (fates <= Fate.REPEAT))
    occurrences = occurrences_of(seen)[places]
    ordered = np.sort(occurrences)
    places = places[among(occurrences, ordered[~run_starts(ordered)])]
    occurrences, files, lows = (
        occurrences_of(seen)[places],
        seen["file"][places],
        seen["low"][places],
    )
    _, numbers = np.unique(occurrences, return_inverse=True)
    events = np.unique(np.stack([numbers.astype(np.uint64), lows]), axis=1)[0].astype(np.intp)
    filed = np.unique(np.stack([numbers.astype(np.uint64), files, lows]), axis=1)
    pairs, counts = np.unique(filed[:2], axis=1, return_counts=True)
    in_all = np.bincount(events)
    in_one = np.zeros_like(in_all)
    np.maximum.at(in_one, pairs[0].astype(np.intp), counts)
    is_split = (in_one < in_all)[numbers] & (fates[places] == Fate.NEW)
    firsts: Receipts = places[is_split][np.unique(numbers[is_split], return_index=True)[1]]
    return seen.take(firsts)


def twins_among(seen: Receipts, fates: Fates) -> Receipts:
    """New events that share a device, time and event_id with another event of the run."""
    places = np.flatnonzero((seen["twin"] != 0) & (fates <= Fate.SENT))
    places = places[np.lexsort((fates[places] == Fate.NEW, seen["twin"][places]))]
    later: Receipts = places[~run_starts(seen["twin"][places]) & (fates[places] == Fate.NEW)]
    return seen.take(later)
