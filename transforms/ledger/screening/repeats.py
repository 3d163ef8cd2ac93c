"""Events whose id has come before, in an earlier run or in this one."""

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import Flags, among, first_of_run, run_starts
from transforms.core.hints import MAY_HAVE_A_FULLER_ROW, Hint
from transforms.core.receipt import (
    IdKind,
    Receipts,
    kinds_of,
    occurrences_of,
    type_codes_of,
)
from transforms.ledger.receipts.files import WITH_MAPPED_IDS, Family
from transforms.ledger.receipts.lookup import ReceiptLookup
from transforms.ledger.screening.fates import Fate, Fates
from transforms.ledger.screening.sightings import NO_TICKET


def find_own_ids(seen: Receipts, fates: Fates, slots: range, lookup: ReceiptLookup) -> None:
    """Mapped ids and keys, which are looked for on every day."""
    places = np.flatnonzero((seen["ticket"] != NO_TICKET) & (kinds_of(seen) != IdKind.CONTENT))
    if not len(places):
        return
    asked = seen.take(places)
    is_keyed = kinds_of(asked) == IdKind.KEYED
    families = (Family.IDS,) if is_keyed.all() else WITH_MAPPED_IDS
    earlier = lookup.on_any_day(families, slots, asked)
    has_id = among(_digests(asked), np.sort(_digests(earlier)))
    is_same = is_keyed | among(_with_occurrence(asked), np.sort(_with_occurrence(earlier)))
    if np.any(may_be_retry := has_id & ~is_same & (asked["hints"] & Hint.VENDORS_ID > 0)):
        is_same |= may_be_retry & among(_with_type_and_day(asked), np.sort(_near(earlier).ravel()))
    other = np.where(asked["marks"], Fate.MOVED, Fate.REUSED)
    fates[places[has_id]] = np.where(is_same, Fate.SENT, other)[has_id]


def find_repeats(seen: Receipts, fates: Fates) -> None:
    """Of the new events with one id, the first stays new, unless a fuller one came later."""
    new = np.flatnonzero(fates == Fate.NEW)
    bareness = seen["hints"] & MAY_HAVE_A_FULLER_ROW.value
    if bareness.any():
        new = new[np.argsort(bareness[new], kind="stable")]
    places = new[np.argsort(seen["low"][new].astype(np.uint64), kind="stable")]
    starts = run_starts(seen["low"][places], seen["high"][places])
    at_later, at_first = places[~starts], places[first_of_run(starts)][~starts]
    later, first = seen.take(at_later), seen.take(at_first)
    kinds = kinds_of(later)
    is_other = (kinds == IdKind.MAPPED) & (occurrences_of(later) != occurrences_of(first))
    fates[at_later] = np.select(
        [
            _are_retries(later, first) & (is_other | (bareness[at_later] > bareness[at_first])),
            is_other,
            (kinds != IdKind.CONTENT) & (later["detail"] != first["detail"]),
        ],
        [Fate.RETRIED, Fate.REUSED, Fate.VARIANT],
        Fate.REPEAT,
    )


def _are_retries(later: Receipts, first: Receipts) -> Flags:
    is_near = np.any(_near(first) == _with_type_and_day(later), axis=0)
    return np.asarray(is_near & (later["hints"] & Hint.VENDORS_ID > 0))


def _near(receipts: Receipts) -> NDArray[np.uint64]:
    """A receipt has no time but its day, and a retry may come just after midnight."""
    return np.stack([_with_type_and_day(receipts, shift) for shift in (-1, 0, 1)])


def _with_type_and_day(receipts: Receipts, shift: int = 0) -> NDArray[np.uint64]:
    both = (type_codes_of(receipts) << 16) + receipts["day"] + shift
    return np.asarray(receipts["low"] ^ both.view(np.uint64))


def _digests(receipts: Receipts) -> Receipts:
    digests = np.empty(len(receipts), [("low", ">u8"), ("high", ">u4")])
    digests["low"], digests["high"] = receipts["low"], receipts["high"]
    return digests.view("S12")


def _with_occurrence(receipts: Receipts) -> NDArray[np.uint64]:
    both: NDArray[np.uint64] = receipts["low"] ^ occurrences_of(receipts)
    return both


def twins_among(seen: Receipts, fates: Fates) -> Receipts:
    """New events that share a device, time and event_id with another event of the run."""
    places = np.flatnonzero((seen["twin"] != 0) & (fates <= Fate.SENT))
    places = places[np.lexsort((fates[places] == Fate.NEW, seen["twin"][places]))]
    later: Receipts = places[~run_starts(seen["twin"][places]) & (fates[places] == Fate.NEW)]
    return seen.take(later)
