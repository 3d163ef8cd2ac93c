"""Events that repeat another: by their id, by their event_id, or by the order that they book.

Of different events with one device, time and event_id, Amplitude keeps only the first. A thank-you
page books its order again when it is reloaded, so the ledger notes which occurrence books each
order on a device, before that event is sent.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import (
    Indexes,
    Mask,
    concat_records,
    first_of_run,
    is_in,
    ranks_among_equals,
    run_starts,
)
from ampfill.transforms.core.events import AMOUNT_BITS, MAY_HAVE_A_BETTER_ROW, Hint
from ampfill.transforms.core.receipts import (
    KIND_BITS,
    RECEIPT,
    SLOTS,
    IdKind,
    Receipts,
    id_kinds_of,
    mixed,
    occurrences_of,
    only_receipts,
    slots_of,
    type_codes_of,
    under_any_name,
)
from ampfill.transforms.ledger.receipts.files import Family
from ampfill.transforms.ledger.receipts.journal import Journal
from ampfill.transforms.ledger.receipts.lookup import ReceiptLookup
from ampfill.transforms.ledger.screening.fates import (
    BOOKS_REVENUE,
    HELD,
    MAY_BE_MISREAD,
    Fate,
    Fates,
    in_input_order,
    repeated_in,
)
from ampfill.transforms.runtime.spill import Shuffle

_FIRST_ACROSS_FILES = 1 << 31
_COPIES_OF_A_VERSION = 1 << 16


def find_own_ids(seen: Receipts, fates: Fates, slots: range, lookup: ReceiptLookup) -> None:
    """Settle the events with mapped ids or keys, which are looked for on every day."""
    places = np.flatnonzero((fates == Fate.NEW) & (id_kinds_of(seen) != IdKind.CONTENT))
    if not (len(places) and lookup.has(Family.IDS)):
        return
    asked = seen.take(places)
    is_keyed = id_kinds_of(asked) == IdKind.KEYED
    earlier = lookup.on_any_day([Family.IDS], slots, asked)
    has_id = is_in(_digests(asked), np.sort(_digests(earlier)))
    is_same = is_keyed | is_in(_with_occurrence(asked), np.sort(_with_occurrence(earlier)))
    if np.any(may_be_retry := has_id & ~is_same & (asked["hints"] & Hint.VENDORS_ID > 0)):
        # An event that `reshape` has renamed since has its new type only in this run.
        near = _near(concat_records([earlier, only_receipts(asked.compress(is_same))], RECEIPT))
        is_same |= may_be_retry & is_in(_with_type_and_day(asked), np.sort(near.ravel()))
    other = np.where(asked["traits"] & MAY_BE_MISREAD, Fate.MOVED, Fate.REUSED)
    fates[places[has_id]] = np.where(is_same, Fate.SENT, other)[has_id]


class Repeats(NamedTuple):
    places: Indexes
    copies: Indexes
    """A number for each repeat, which tells it from the rows that are identical to it."""
    is_in_other_files: Mask
    """Whether another file has the same row, for each repeat."""


def find_repeats(seen: Receipts, fates: Fates) -> Repeats:
    """Settle the events that share an id.

    The first in the input keeps its fate, unless one is fuller.

    Those that would be held are held even if their id has been sent, as they were not. Otherwise a
    run that was killed after sending the first would lose the second.
    """
    places = repeated_in(seen["low"])
    places = places[fates[places] <= Fate.SENT]
    alike = seen.take(places)
    bareness = alike["hints"] & MAY_HAVE_A_BETTER_ROW.value
    order = in_input_order(alike, alike["low"], alike["high"], bareness)
    places, alike, bareness = places[order], alike.take(order), bareness[order]
    starts = run_starts(alike["low"], alike["high"])
    firsts = first_of_run(starts)
    first, kinds = alike.take(firsts), id_kinds_of(alike)
    # The same row has the same number, wherever it is.
    is_reshaped = alike["hints"] & Hint.IS_RESHAPED > 0
    details = np.where((kinds == IdKind.CONTENT) & ~is_reshaped, 0, alike["detail"])
    rows = np.unique(firsts << 32 | details, return_inverse=True)[1]
    in_all, in_file = ranks_among_equals(rows), ranks_among_equals(rows << 32 | alike["file"])
    is_other = (kinds == IdKind.MAPPED) & (occurrences_of(alike) != occurrences_of(first))
    is_variant, is_across = (rows != rows[firsts]) & (in_all == 0), alike["file"] != first["file"]
    is_copy = (kinds == IdKind.CONTENT) & (alike["traits"] & BOOKS_REVENUE > 0)
    is_copy &= alike["hints"] & Hint.MAY_BE_LINE_ITEM > 0
    found = np.select(
        [
            _are_retries(alike, first) & (is_other | (bareness > bareness[firsts])),
            is_other,
            is_variant & (alike["hints"] & Hint.IS_UPDATE > 0),
            is_variant & is_across & (kinds == IdKind.KEYED),
            is_variant,
            is_copy & (in_file == 0),
            # Files that overlap each have the same line items, which are held once.
            is_copy & (ranks_among_equals(rows << 32 | in_file) == 0),
        ],
        [
            *(Fate.RETRIED, Fate.REUSED, Fate.OUTLIVED, Fate.VARIANT_ACROSS_FILES, Fate.VARIANT),
            *(Fate.COPY_ACROSS_FILES, Fate.COPY),
        ],
        Fate.REPEAT,
    )
    changes = ~starts & ((fates[places] == Fate.NEW) | (found >= Fate.COPY))
    fates[places[changes]] = found[changes]
    files_of_row = np.bincount(rows[in_file == 0])
    copies = np.where(found == Fate.COPY_ACROSS_FILES, _FIRST_ACROSS_FILES + in_all, in_file)
    # A reshaped event's own id cannot be made of its content, so its version has a number too.
    versions = np.zeros(len(rows), np.intp)
    versions[rows[in_all == 0]] = ranks_among_equals(firsts[in_all == 0])
    copies += is_reshaped * versions[rows] * _COPIES_OF_A_VERSION
    return Repeats(places, copies, files_of_row[rows] > 1)


def _are_retries(later: Receipts, first: Receipts) -> Mask:
    is_near = np.any(_near(first) == _with_type_and_day(later), axis=0)
    return np.asarray(is_near & (later["hints"] & Hint.VENDORS_ID > 0))


def _near(receipts: Receipts) -> NDArray[np.uint64]:
    """Digest each receipt on its day and both beside it, as a retry may cross midnight."""
    return np.stack([_with_type_and_day(receipts, shift) for shift in (-1, 0, 1)])


def _with_type_and_day(receipts: Receipts, shift: int = 0) -> NDArray[np.uint64]:
    both = (type_codes_of(receipts) << 16) + receipts["day"] + shift
    return np.asarray(receipts["low"] ^ both.view(np.uint64))


def _digests(receipts: Receipts) -> Receipts:
    digests = np.empty(len(receipts), [("low", ">u8"), ("high", ">u4")])
    digests["low"], digests["high"] = receipts["low"], receipts["high"]
    return digests.view("S12")


def _with_occurrence(receipts: Receipts) -> NDArray[np.uint64]:
    both: NDArray[np.uint64] = receipts["low"] ^ under_any_name(receipts["occurrence"]) >> KIND_BITS
    return both


_TWIN_FACTS = {"twin": "u8", "rank_high": "u8", "rank_low": "u8", "ticket": "u4"}
_NUMBERED = np.dtype([*_TWIN_FACTS.items(), ("slot", "u2")])
"""A record of an event that has an event_id.

`slot` is the twin's, as two events with different keys have different slots of their own.
"""


class Twins:
    def __init__(self) -> None:
        self._shuffle = Shuffle(_NUMBERED)

    def add(self, seen: Receipts) -> None:
        if len(at := np.flatnonzero(seen["twin"])):
            numbered = np.empty(len(at), _NUMBERED)
            for name in _TWIN_FACTS:
                numbered[name] = seen[name][at]
            numbered["slot"] = slots_of(numbered["twin"])
            self._shuffle.add(numbered)

    def settle(self, fates: Fates) -> None:
        """Change the fates, by ticket, of the new events that Amplitude would drop."""
        for _, numbered in self._shuffle.by_slots():
            twins = numbered.take(repeated_in(numbered["twin"]))
            twins = twins.compress(fates[twins["ticket"]] <= Fate.SENT)
            is_new = fates[twins["ticket"]] == Fate.NEW
            order = in_input_order(twins, twins["twin"], is_new)
            is_dropped = ~run_starts(twins["twin"][order]) & is_new[order]
            fates[twins["ticket"][order][is_dropped]] = Fate.TWIN

    def close(self) -> None:
        self._shuffle.close()


_MAY_GO = (Fate.NEW, Fate.VERSION, Fate.OTHER_FORMAT)
_BOOKING_FACTS = [("device_slot", "u2"), ("hints", "u4"), ("file", "u4"), ("ticket", "u4")]
_BOOKING = np.dtype([*RECEIPT.descr, *_BOOKING_FACTS, ("order", "u8"), ("time", "i8")])
"""An order's record. `slot` is the order's, and `low` digests its device, id and amount."""


class Bookings:
    def __init__(self) -> None:
        self._shuffle = Shuffle(_BOOKING)

    def add(self, facts: Receipts, seen: Receipts) -> None:
        if not len(at := np.flatnonzero(facts["order_digest"])):
            return
        facts, seen, bookings = facts.take(at), seen.take(at), np.zeros(len(at), _BOOKING)
        for name in ("day", "occurrence", *dict(_BOOKING_FACTS)):
            bookings[name] = seen[name]
        orders = facts["order_digest"]
        bookings["order"], bookings["time"] = orders >> AMOUNT_BITS, facts["time"]
        bookings["slot"], bookings["low"] = (
            bookings["order"] % SLOTS,
            mixed(facts["device"] ^ orders),
        )
        self._shuffle.add(bookings)

    def settle(
        self, fates: Fates, slots: range, lookup: ReceiptLookup | None, journal: Journal | None
    ) -> Iterator[Receipts]:
        """Change the fates of bookings that stay out, and yield the repeats that still go."""
        for _, bookings in self._shuffle.by_slots():
            own = fates[bookings["ticket"]]
            counts = np.isin(own, (Fate.SENT, *_MAY_GO, *HELD))
            if not counts.any():
                continue
            bookings, is_new = (
                bookings.compress(counts),
                np.isin(own[counts], _MAY_GO),
            )
            notes = only_receipts(bookings)
            notes["slot"] = bookings["device_slot"]
            noted = _noted(notes, slots, lookup)
            is_first = _are_first(bookings, is_new, noted)
            stays_out = is_new & ~is_first & (bookings["hints"] & Hint.BOOKS_ONCE > 0)
            fates[bookings["ticket"][stays_out]] = Fate.REBOOKED
            if journal:
                journal.mark(Family.ORDERS, notes.compress(is_first & (noted == 0)))
                journal.write()
            is_again = ~is_first | _share_an_id(bookings, is_new, is_first)
            yield bookings.compress(is_new & is_again & ~stays_out)

    def close(self) -> None:
        self._shuffle.close()


def _noted(asked: Receipts, slots: range, lookup: ReceiptLookup | None) -> Receipts:
    """Find the occurrence that an earlier run chose to book each order, or 0."""
    found = lookup.on_any_day([Family.ORDERS], slots, asked) if lookup else asked[:0]
    if not len(found):
        return np.zeros(len(asked), np.uint64)
    found = found.take(np.argsort(found["low"]))
    found = found.take(found["low"].searchsorted(asked["low"]), mode="clip")
    return np.where(found["low"] == asked["low"], found["occurrence"], 0)


def _are_first(bookings: Receipts, is_new: Mask, noted: Receipts) -> Mask:
    """Mark the booking of each order: one chosen before, else a sent one, else the earliest."""
    is_other = (noted != 0) & (under_any_name(noted) != under_any_name(bookings["occurrence"]))
    order = np.lexsort((bookings["time"], is_new, is_other, bookings["low"]))
    is_first = np.zeros(len(bookings), bool)
    is_first[order] = run_starts(bookings["low"][order])
    return np.asarray(is_first & ~is_other)


def _share_an_id(bookings: Receipts, is_new: Mask, is_first: Mask) -> Mask:
    """Find the orders whose id came before on another device, or with another amount."""
    order = np.lexsort((~is_first, is_new, bookings["order"]))
    lows, shares = bookings["low"][order], np.zeros(len(bookings), bool)
    shares[order] = lows != lows[first_of_run(run_starts(bookings["order"][order]))]
    return shares
