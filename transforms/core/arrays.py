"""Sets and groups of numbers, as arrays."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.bool_]
Indexes = NDArray[np.intp]


def among(values: NDArray[Any], ordered: NDArray[Any]) -> Flags:
    """Which of the values are in the sorted array."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    found: Flags = ordered.take(ordered.searchsorted(values), mode="clip") == values
    return found


def grouped(keys: NDArray[Any]) -> Iterator[tuple[int, Indexes]]:
    """Each key, with the places that have it, in order."""
    order = np.argsort(keys, kind="stable")
    for start, stop in pairwise([*np.flatnonzero(run_starts(keys[order])).tolist(), len(keys)]):
        yield int(keys[order[start]]), order[start:stop]


def run_starts(*ordered: NDArray[Any]) -> Flags:
    """Where any of these columns differs from the row before."""
    starts = np.ones(len(ordered[0]), bool)
    starts[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in ordered])
    return starts


def first_of_run(starts: Flags) -> Indexes:
    return np.flatnonzero(starts).take(np.cumsum(starts) - 1)


def joined(arrays: list[NDArray[Any]], kind: np.dtype[Any]) -> NDArray[Any]:
    """np.concatenate would change the byte order of records, and copies them field by field."""
    return np.frombuffer(
        bytearray().join([np.ascontiguousarray(one).view(np.uint8).data for one in arrays]), kind
    )


def flags_at(places: Indexes, length: int) -> Flags:
    flags = np.zeros(length, bool)
    flags[places] = True
    return flags


def picked(values: list[Any], at: Indexes) -> list[Any]:
    if len(at) == len(values) and np.array_equal(at, np.arange(len(at))):
        return values
    return list(map(values.__getitem__, at.tolist()))


def starts_of(sizes: NDArray[Any]) -> NDArray[np.int64]:
    """Where each of a row of runs starts, and then where the last ends."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def runs_at(sizes: Indexes, chosen: Indexes) -> tuple[Indexes, Indexes]:
    """For each member of the chosen runs: which of those it is in, and its place among all."""
    wanted = sizes[chosen]
    shifts = starts_of(sizes)[:-1][chosen] - starts_of(wanted)[:-1]
    owners = np.arange(len(chosen)).repeat(wanted)
    return owners, shifts[owners] + np.arange(len(owners))


def numbered(codes: Indexes, limit: int) -> tuple[Indexes, Indexes]:
    """A place for each distinct code, in their order, and each code's number in that order."""
    if limit > 16 * len(codes):
        return np.unique(codes, return_index=True, return_inverse=True)[1:]
    places = np.full(limit, -1)
    places[codes] = np.arange(len(codes))
    is_used = places >= 0
    return places[is_used], (np.cumsum(is_used) - 1)[codes]


def ranks_among_equals(values: NDArray[Any]) -> Indexes:
    """How many places before each have the same value."""
    order, ranks = np.argsort(values, kind="stable"), np.empty(len(values), np.intp)
    ranks[order] = np.arange(len(values)) - first_of_run(run_starts(values[order]))
    return ranks
