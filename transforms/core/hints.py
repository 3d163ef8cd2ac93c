"""What the mapping stage knows of an event, and later stages cannot see in its facts."""

import enum

from xxhash import xxh3_64_intdigest

AMOUNT_BITS = 16


class Hint(enum.IntFlag):
    VENDORS_ID = enum.auto()
    """Its insert_id is the vendor's, which comes again when a request was retried."""
    BOOKS_ONCE = enum.auto()
    """It is left out if its device has booked its order before."""
    MAY_BE_LINE_ITEM = enum.auto()
    """Nothing in the mapping says whether an identical row is the same event."""
    WAS_HELD_AS_REPEAT = enum.auto()
    """It comes from such a dead letter, and so is known to resemble an event that was sent."""
    CHANGES_PROFILE = enum.auto()
    SETS_USER_PROPERTIES = enum.auto()
    # Of rows with one id, the one with the lowest of the next three is sent.
    AMONG_OTHER_TYPES = enum.auto()
    NO_PROPERTIES = enum.auto()
    IS_UPDATE = enum.auto()
    """A change log gives it as a later version of a row."""


MAY_HAVE_A_BETTER_ROW = Hint.AMONG_OTHER_TYPES | Hint.NO_PROPERTIES | Hint.IS_UPDATE


def order_digest(order_id: str, amount: float) -> int:
    """Of the id, and in its last bits of the amount. Ledgers store it, so it never changes."""
    of_amount = xxh3_64_intdigest(f"{amount:.6f}".encode()) % (1 << AMOUNT_BITS)
    of_id = xxh3_64_intdigest(order_id.encode(errors="backslashreplace")) >> AMOUNT_BITS + 1
    return of_id << AMOUNT_BITS | of_amount
