"""Events that book an order again, as a thank-you page does when it is reloaded.

The ledger notes which occurrence books each order on a device, before that event is sent.
"""

from collections.abc import Iterator

import numpy as np

from transforms.core.arrays import Flags, first_of_run, run_starts
from transforms.core.hints import AMOUNT_BITS, Hint
from transforms.core.receipt import RECEIPT, SLOTS, Receipts, mixed, only_receipts
from transforms.ledger.receipts.files import Family
from transforms.ledger.receipts.journal import Journal
from transforms.ledger.receipts.lookup import ReceiptLookup
from transforms.ledger.screening.fates import HELD, Fate, Fates
from transforms.runtime.spill import Shuffle

_OF_SIGHTING = [("device_slot", "u2"), ("hints", "u4"), ("file", "u4"), ("ticket", "u4")]
_BOOKING = np.dtype([*RECEIPT.descr, *_OF_SIGHTING, ("order", "u8"), ("time", "i8")])
"""`slot` is the order's, and `low` a digest of the device, the order and its amount."""


class Orders:
    def __init__(self) -> None:
        self._shuffle = Shuffle(_BOOKING)

    def add(self, facts: Receipts, seen: Receipts) -> None:
        if not len(at := np.flatnonzero(facts["order_digest"])):
            return
        facts, seen, bookings = facts.take(at), seen.take(at), np.zeros(len(at), _BOOKING)
        for name in ("day", "occurrence", *dict(_OF_SIGHTING)):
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
        """Changes the fates, by ticket, of those that stay out. Gives the repeats that go."""
        for _, bookings in self._shuffle.by_slots():
            own = fates[bookings["ticket"]]
            counts = np.isin(own, (Fate.NEW, Fate.SENT, Fate.VERSION, *HELD))
            if not counts.any():
                continue
            bookings, is_new = (
                bookings.compress(counts),
                np.isin(own[counts], (Fate.NEW, Fate.VERSION)),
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
    """The occurrence that an earlier run chose for each, or 0."""
    found = lookup.on_any_day([Family.ORDERS], slots, asked) if lookup else asked[:0]
    if not len(found):
        return np.zeros(len(asked), np.uint64)
    found = found.take(np.argsort(found["low"]))
    found = found.take(found["low"].searchsorted(asked["low"]), mode="clip")
    return np.where(found["low"] == asked["low"], found["occurrence"], 0)


def _are_first(bookings: Receipts, is_new: Flags, noted: Receipts) -> Flags:
    """The one that was chosen before, else one that was sent, else the earliest."""
    is_other = (noted != 0) & (noted != bookings["occurrence"])
    order = np.lexsort((bookings["time"], is_new, is_other, bookings["low"]))
    is_first = np.zeros(len(bookings), bool)
    is_first[order] = run_starts(bookings["low"][order])
    return np.asarray(is_first & ~is_other)


def _share_an_id(bookings: Receipts, is_new: Flags, is_first: Flags) -> Flags:
    """On another device, or with another amount. Those may be different orders."""
    order = np.lexsort((~is_first, is_new, bookings["order"]))
    lows, shares = bookings["low"][order], np.zeros(len(bookings), bool)
    shares[order] = lows != lows[first_of_run(run_starts(bookings["order"][order]))]
    return shares
