"""What a preset knows about the ways in which its vendor repeats an event."""

import enum

from xxhash import xxh3_64_intdigest

AMOUNT_BITS = 16


class Hint(enum.IntFlag):
    VENDORS_ID = enum.auto()
    """Its insert_id is the vendor's, which comes again when a request was retried."""
    BOOKS_ONCE = enum.auto()
    """It is left out if its device has booked its order before."""
    # Of rows with one id, the one with the lowest of the next three is sent.
    AMONG_OTHER_TYPES = enum.auto()
    NO_PROPERTIES = enum.auto()
    LISTED_ONLY = enum.auto()
    """It is from a table that lists events without their properties."""


MAY_HAVE_A_FULLER_ROW = Hint.AMONG_OTHER_TYPES | Hint.NO_PROPERTIES | Hint.LISTED_ONLY


def order_digest(order_id: str, amount: float) -> int:
    """Of the id, and in its last bits of the amount. Ledgers store it, so it never changes."""
    of_amount = xxh3_64_intdigest(f"{amount:.6f}".encode()) % (1 << AMOUNT_BITS)
    of_id = xxh3_64_intdigest(order_id.encode(errors="backslashreplace")) >> AMOUNT_BITS + 1
    return of_id << AMOUNT_BITS | of_amount
