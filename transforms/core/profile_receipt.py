"""A profile's receipt: whose it is, the number of its update, and a digest of its content."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import places_in, run_starts
from transforms.core.columns.texts import Texts, side_by_side
from transforms.core.receipt import KIND_BITS, RECEIPT, IdKind, Receipts, set_identities

_CONTENT_BITS = 44
_BELOW_STATE = _CONTENT_BITS + KIND_BITS
_NUMBERS_START_SECONDS = 1_700_000_000


def profile_receipts(names: Texts, contents: NDArray[np.uint64], kind: IdKind) -> Receipts:
    """With no update's number yet. `contents` are digests, of which the top bits are kept."""
    receipts = np.zeros(len(names), RECEIPT)
    set_identities(receipts, side_by_side(b"%d\0" % kind, names))
    receipts["occurrence"] = contents >> 64 - _CONTENT_BITS << KIND_BITS | np.uint64(kind)
    return receipts


def first_number(run_started: float) -> int:
    """Updates are numbered by the clock, so that a new ledger cannot repeat an insert_id."""
    return max(1, int(run_started) - _NUMBERS_START_SECONDS)


def contents_of(receipts: Receipts) -> NDArray[Any]:
    contents: NDArray[Any] = receipts["occurrence"] % (1 << _BELOW_STATE)
    return contents


def states_of(receipts: Receipts) -> NDArray[np.int64]:
    """Twice the update's number, plus 1 once it is acknowledged."""
    low = (receipts["occurrence"] >> _BELOW_STATE).astype(np.int64)
    states: NDArray[np.int64] = receipts["day"].astype(np.int64) << 16 | low
    return states


def with_states(receipts: Receipts, states: NDArray[Any]) -> Receipts:
    changed, states = receipts.copy(), states.astype(np.uint64)
    changed["day"] = states >> 16
    changed["occurrence"] = states << _BELOW_STATE | contents_of(receipts)
    return changed


def latest_only(receipts: Receipts) -> Receipts:
    """One for each profile, in the order of `low`."""
    ordered = receipts.take(np.argsort(receipts["low"].astype(np.uint64)))
    starts, states = run_starts(ordered["low"], ordered["high"]), states_of(ordered)
    numbers = starts.cumsum() - 1
    latest = places_in(states == np.maximum.reduceat(states, places_in(starts))[numbers])
    return ordered.take(latest[run_starts(numbers[latest])])


def stored_for(asked: Receipts, stored: Receipts) -> Receipts:
    """The latest of each asked profile's stored receipts, or zeros."""
    latest = latest_only(stored)
    if not len(latest):
        return np.zeros(len(asked), RECEIPT)
    found = latest.take(latest["low"].astype(np.uint64).searchsorted(asked["low"]), mode="clip")
    found[(found["low"] != asked["low"]) | (found["high"] != asked["high"])] = 0
    return found
