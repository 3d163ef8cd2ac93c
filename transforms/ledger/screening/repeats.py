"""Events whose id has come before, in an earlier run or in this one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import (
    Flags,
    Indexes,
    among,
    first_of_run,
    ranks_among_equals,
    run_starts,
)
from transforms.core.hints import MAY_HAVE_A_BETTER_ROW, Hint
from transforms.core.receipt import (
    IdKind,
    Receipts,
    kinds_of,
    occurrences_of,
    type_codes_of,
)
from transforms.ledger.receipts.files import Family
from transforms.ledger.receipts.lookup import ReceiptLookup
from transforms.ledger.screening.fates import Fate, Fates
from transforms.ledger.screening.sightings import (
    BOOKS_REVENUE,
    MAY_BE_MISREAD,
    in_input_order,
    repeated_in,
)

_FIRST_ACROSS_FILES = 1 << 31


def find_own_ids(seen: Receipts, fates: Fates, slots: range, lookup: ReceiptLookup) -> None:
    """Mapped ids and keys, which are looked for on every day."""
    places = np.flatnonzero((fates == Fate.NEW) & (kinds_of(seen) != IdKind.CONTENT))
    if not (len(places) and lookup.has(Family.IDS)):
        return
    asked = seen.take(places)
    is_keyed = kinds_of(asked) == IdKind.KEYED
    earlier = lookup.on_any_day([Family.IDS], slots, asked)
    has_id = among(_digests(asked), np.sort(_digests(earlier)))
    is_same = is_keyed | among(_with_occurrence(asked), np.sort(_with_occurrence(earlier)))
    if np.any(may_be_retry := has_id & ~is_same & (asked["hints"] & Hint.VENDORS_ID > 0)):
        is_same |= may_be_retry & among(_with_type_and_day(asked), np.sort(_near(earlier).ravel()))
    other = np.where(asked["traits"] & MAY_BE_MISREAD, Fate.MOVED, Fate.REUSED)
    fates[places[has_id]] = np.where(is_same, Fate.SENT, other)[has_id]


class Repeats(NamedTuple):
    places: Indexes
    copies: Indexes
    """For each, a number that tells it from the rows that are identical to it."""
    is_in_other_files: Flags
    """For each, whether another file has the same row."""


def find_repeats(seen: Receipts, fates: Fates) -> Repeats:
    """Of the events with one id, the first in the input keeps its fate, unless another is fuller.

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
    first, kinds = alike.take(firsts), kinds_of(alike)
    # The same row has the same number, wherever it is.
    details = np.where(kinds == IdKind.CONTENT, 0, alike["detail"])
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
    return Repeats(places, copies, files_of_row[rows] > 1)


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
