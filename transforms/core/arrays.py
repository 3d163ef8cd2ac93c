"""Sets and groups of numbers, as arrays."""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Indexes = NDArray[np.intp]
Digests = NDArray[np.uint64]

_MANY_FLAGS = 100_000


def indexes_of(flags: Mask) -> Indexes:
    """Return the indexes at which a mask is set. A sparse one is scanned eight at a time."""
    if len(flags) > _MANY_FLAGS and flags.flags.c_contiguous:
        cut = len(flags) - len(flags) % 8
        words = flags[:cut].view(np.uint64)
        if np.count_nonzero(words[:_MANY_FLAGS:8]) < min(len(words), _MANY_FLAGS) // 100:
            at = (words != 0).nonzero()[0]
            inner = words.take(at).view(bool).nonzero()[0]
            return np.append(at.take(inner >> 3) << 3 | inner & 7, cut + flags[cut:].nonzero()[0])
    return flags.nonzero()[0]


def is_in(values: NDArray[Any], ordered: NDArray[Any]) -> Mask:
    """Mark the values that are in the sorted array."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    found: Mask = ordered.take(ordered.searchsorted(values), mode="clip") == values
    return found


def grouped(keys: NDArray[Any]) -> Iterator[tuple[int, Indexes]]:
    """Yield each distinct key, with the indexes that have it, in order."""
    order = np.argsort(keys, kind="stable")
    for start, stop in pairwise([*indexes_of(run_starts(keys[order])).tolist(), len(keys)]):
        yield int(keys[order[start]]), order[start:stop]


def sort_order(digests: NDArray[Any], *others: NDArray[Any]) -> Indexes:
    """Return the indexes that sort by the digests, then by the other keys, and then by index."""
    native = digests.astype(np.uint64)
    order = np.argsort(native)
    starts = run_starts(native.take(order))
    tied = indexes_of(~(starts & np.append(starts[1:], True)))
    at = order[tied]
    order[tied] = at[np.lexsort([at, *(key[at] for key in reversed((digests, *others)))])]
    return order


def run_starts(*ordered: NDArray[Any]) -> Mask:
    """Mark the rows in which any of these columns differs from the row before."""
    starts = np.ones(len(ordered[0]), bool)
    starts[1:] = reduce(np.logical_or, [column[1:] != column[:-1] for column in ordered])
    return starts


def first_of_run(starts: Mask) -> Indexes:
    return indexes_of(starts).take(np.cumsum(starts) - 1)


def concat_records(arrays: list[NDArray[Any]], kind: np.dtype[Any]) -> NDArray[Any]:
    """Join arrays of records. np.concatenate would change their byte order, and is slow."""
    return np.frombuffer(
        bytearray().join([np.ascontiguousarray(one).view(np.uint8).data for one in arrays]), kind
    )


def mask_at(places: Indexes, length: int) -> Mask:
    flags = np.zeros(length, bool)
    flags[places] = True
    return flags


def picked(values: list[Any], at: Indexes) -> list[Any]:
    return values if is_every(at, len(values)) else list(map(values.__getitem__, at.tolist()))


def is_every(at: Indexes, length: int) -> bool:
    """Whether these indexes are 0, 1, 2 and so on, for the whole length."""
    return len(at) == length and not np.count_nonzero(at != np.arange(length))


def starts_of(sizes: NDArray[Any]) -> NDArray[np.int64]:
    """Given the lengths of runs, return where each starts, and then where the last ends."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=starts[1:], dtype=np.int64)
    return starts


def runs_at(sizes: Indexes, chosen: Indexes) -> tuple[Indexes, Indexes]:
    """For each member of the chosen runs, return the number of its run and its index among all."""
    wanted = sizes[chosen]
    shifts = starts_of(sizes)[:-1][chosen] - starts_of(wanted)[:-1]
    owners = np.arange(len(chosen)).repeat(wanted)
    return owners, shifts[owners] + np.arange(len(owners))


def numbered(codes: Indexes, limit: int) -> tuple[Indexes, Indexes]:
    """Number the distinct codes in their order.

    Return one index at which each occurs, and the number of every given code.
    """
    if limit > 16 * len(codes):
        return np.unique(codes, return_index=True, return_inverse=True)[1:]
    places = np.full(limit, -1)
    places[codes] = np.arange(len(codes))
    used = indexes_of(places >= 0)
    firsts, places[used] = places.take(used), np.arange(len(used))
    return firsts, places.take(codes)


def ranks_among_equals(values: NDArray[Any]) -> Indexes:
    """For each value, count the equal values before it."""
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values), np.intp)
    ranks[order] = np.arange(len(values)) - first_of_run(run_starts(values[order]))
    return ranks
