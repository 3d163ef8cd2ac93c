"""Sets and groups of numbers, as arrays."""

from collections.abc import Iterator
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
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
        yield int(keys[places[0]]), places


def run_starts(*ordered: NDArray[Any]) -> Flags:
    """Where any of these columns differs from the row before."""
    starts = np.ones(len(ordered[0]), bool)
    starts[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in ordered])
    return starts


def first_of_run(starts: Flags) -> Indexes:
    return np.flatnonzero(starts).take(np.cumsum(starts) - 1)


def joined(arrays: list[NDArray[Any]], kind: np.dtype[Any]) -> NDArray[Any]:
    """np.concatenate would change the byte order of records, and copies them field by field."""
    return np.frombuffer(bytearray().join([array.tobytes() for array in arrays]), kind)
