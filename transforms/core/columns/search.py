"""Looking into many texts at once, by their bytes and the offsets at which they start."""

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import Flags, Indexes, flags_at, places_in, starts_of
from transforms.core.columns.texts import Bytes

_COUNTED_AT_ONCE = 255
"""So many ones add up in a byte."""


def byte_set(members: bytes) -> Flags:
    return flags_at(np.frombuffer(members, np.uint8).astype(np.intp), 256)


def places_of(data: Bytes, wanted: bytes) -> Indexes:
    """Many times quicker than Arrow's own search. Its first bytes are compared as one number."""
    if len(wanted) == 1:
        return places_in(data == wanted[0])
    width, found = 2 if len(wanted) < 4 else 4, []
    first = np.frombuffer(wanted, f"u{width}", 1)
    for shift in range(width):
        count = max(len(data) - len(wanted) - shift + width, 0) // width
        words = data[shift : shift + count * width].view(first.dtype)
        found.append(places_in(words == first[0]) * width + shift)
    places = np.concatenate(found)
    for at in range(width, len(wanted)):
        places = places[data.take(places + at) == wanted[at]]
    return np.sort(places, kind="stable")


def counts_between(places: Indexes, offsets: NDArray[np.int64]) -> Indexes:
    """How many of the places, which are in order, each text has."""
    if len(places) < len(offsets) // 4:
        return np.bincount(offsets.searchsorted(places, "right") - 1, minlength=len(offsets) - 1)
    before = places.searchsorted(offsets)
    return before[1:] - before[:-1]


def holding(is_marked: Flags, offsets: NDArray[np.int64]) -> Flags:
    """Which texts have one of the marked bytes."""
    if not np.count_nonzero(is_marked):
        return np.zeros(len(offsets) - 1, bool)
    return counts_between(places_in(is_marked), offsets) > 0


def may_nest_beyond(levels: int, data: Bytes, offsets: NDArray[np.int64]) -> Flags:
    """By a count of `[` and `{`, which differ in one bit. Some of its neighbours' count too."""
    is_long: Flags = offsets[1:] - offsets[:-1] > 2 * levels
    if not is_long.any():
        return is_long
    is_opening = np.bitwise_or(data, 0x20)
    np.equal(is_opening, ord("{"), out=is_opening.view(bool))
    blocks = np.arange(0, len(data), _COUNTED_AT_ONCE)
    before = starts_of(np.add.reduceat(is_opening, blocks, dtype=np.uint8))
    counts = before[-(-offsets[1:] // _COUNTED_AT_ONCE)] - before[offsets[:-1] // _COUNTED_AT_ONCE]
    return np.asarray(is_long & (counts > levels))
