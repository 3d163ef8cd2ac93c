"""Events that have new ids, and may yet be rows that were sent."""

import numpy as np

from transforms.core.arrays import Flags, Indexes, among, joined, run_starts
from transforms.core.hints import Hint
from transforms.core.receipt import RECEIPT, IdKind, Receipts, kinds_of, occurrences_of
from transforms.ledger.receipts.lookup import ReceiptLookup, Standing
from transforms.ledger.screening.fates import Fate, Fates
from transforms.ledger.screening.past import Past
from transforms.ledger.screening.sightings import (
    MAY_BE_CHANGED,
    MAY_BE_MISREAD,
    in_input_order,
    repeated_in,
)


def hold_versions(
    seen: Receipts, fates: Fates, generations: Indexes, lookup: ReceiptLookup, past: Past
) -> Receipts:
    """Gives the refused events of which another version now goes, and which must not follow it.

    `generations` are those of the files, by their numbers.
    """
    # An event that the destination refused, or that was in flight, has been through all this.
    is_open = (seen["traits"] & (MAY_BE_CHANGED | MAY_BE_MISREAD) > 0) & (fates == Fate.NEW)
    is_open &= seen["hints"] & Hint.WAS_HELD_AS_REPEAT == 0
    is_open &= seen["standing"] != Standing.REFUSED
    is_open[is_open] = ~past.were_in_flight(seen.compress(is_open))
    places = np.flatnonzero(is_open)
    if not len(places):
        return np.empty(0, RECEIPT)
    asked, in_this_run = seen.take(places), np.sort(seen["low"].astype(np.uint64))
    is_changed, refused = _against_receipts(asked, in_this_run, lookup)
    is_unconfirmed = ~is_changed & _against_notes(asked, in_this_run, past.notes)
    is_changed |= asked["standing"] == Standing.HELD
    if generations.any():
        is_changed |= among(asked["low"], _later_versions(seen, fates, generations))
    fates[places] = np.select(
        [is_unconfirmed, is_changed, asked["traits"] & MAY_BE_MISREAD > 0],
        [Fate.UNCONFIRMED, Fate.CHANGED, Fate.MOVED],
        Fate.NEW,
    )
    going = occurrences_of(asked)[fates[places] == Fate.NEW]
    return refused.compress(among(occurrences_of(refused), np.sort(going)))


def _against_receipts(
    asked: Receipts, in_this_run: Receipts, lookup: ReceiptLookup
) -> tuple[Flags, Receipts]:
    """Which have the occurrence of a sent event that is gone; and the refused that are gone."""
    is_changed, refused = np.zeros(len(asked), bool), []
    for day, some in lookup.days_of(asked):
        is_gone = ~among(day.lows, in_this_run)
        sent = occurrences_of(day.receipts)[is_gone & (day.standings == Standing.SENT)]
        is_changed[some] = among(occurrences_of(asked)[some], np.sort(sent))
        refused.append(day.receipts.compress(is_gone & (day.standings == Standing.REFUSED)))
    return is_changed, joined(refused, RECEIPT)


def _against_notes(asked: Receipts, in_this_run: Receipts, notes: Receipts) -> Flags:
    """Which take the place of an event in flight: by its occurrence, or on another device."""
    is_derived = kinds_of(notes) == IdKind.CONTENT
    gone = occurrences_of(notes)[is_derived & ~among(notes["low"], in_this_run)]
    keys = np.sort(notes["low"][~is_derived])
    return among(occurrences_of(asked), np.sort(gone)) | among(asked["low"], keys)


def _later_versions(seen: Receipts, fates: Fates, generations: Indexes) -> Receipts:
    """The sorted digests of events that replace one which only older files have."""
    seen = seen.take(_sharing_an_occurrence(seen, fates))
    lows, occurrences = seen["low"].astype(np.uint64), occurrences_of(seen)
    ages, found = generations[seen["file"]], [lows[:0]]
    for age in np.unique(ages)[1:].tolist():
        is_older, is_here = ages < age, ages == age
        gone = occurrences[is_older & ~among(lows, np.sort(lows[is_here]))]
        is_first_seen = is_here & ~among(lows, np.sort(lows[is_older]))
        found.append(lows[is_first_seen & among(occurrences, np.sort(gone))])
    return np.sort(np.concatenate(found))


def _sharing_an_occurrence(seen: Receipts, fates: Fates) -> Indexes:
    places = np.flatnonzero((kinds_of(seen) == IdKind.CONTENT) & (fates <= Fate.REPEAT))
    return places[repeated_in(occurrences_of(seen)[places])]


def find_versions_across_files(seen: Receipts, fates: Fates) -> None:
    """Where no file has all of an occurrence's events, only one file's are sure to be line items.

    That is a file which has one that was sent, or else the first.
    """
    places = _sharing_an_occurrence(seen, fates)
    files, lows = seen["file"][places], seen["low"][places]
    _, numbers = np.unique(occurrences_of(seen)[places], return_inverse=True)
    events = np.unique(np.stack([numbers.astype(np.uint64), lows]), axis=1)[0].astype(np.intp)
    filed = np.unique(np.stack([numbers.astype(np.uint64), files, lows]), axis=1)
    pairs, counts = np.unique(filed[:2], axis=1, return_counts=True)
    in_all = np.bincount(events)
    in_one = np.zeros_like(in_all)
    np.maximum.at(in_one, pairs[0].astype(np.intp), counts)
    is_new = fates[places] == Fate.NEW
    order = in_input_order(seen.take(places), numbers, fates[places] != Fate.SENT)
    trusted = files[order[run_starts(numbers[order])]]
    is_trusted = among(lows, np.sort(lows[files == trusted[numbers]].astype(np.uint64)))
    fates[places[(in_one < in_all)[numbers] & is_new & ~is_trusted]] = Fate.VERSION
