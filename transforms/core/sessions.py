"""Working out sessions from times that come in any order, and in any number of parts.

A session is a device's events with no pause longer than the gap. Its id is its start. Sessions
that are known already, from the ledger or from the events' own ids, keep their starts:

>>> def spans(*minutes, is_session=False):
...     firsts, lasts = np.array(minutes).T * 60_000
...     return spans_of(np.zeros(len(minutes), np.uint64), firsts, lasts, is_session)
>>> timeline = Timeline(gap=30 * 60_000)
>>> timeline.add(spans((0, 45), (100, 100), is_session=True))
>>> timeline.add(events := spans((200, 200), (110, 110), (70, 70)))
>>> (timeline.starts_of(events) // 60_000).tolist()
[200, 100, 0]
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import concat_records, indexes_of, run_starts
from ampfill.transforms.core.receipts import slots_of

SPAN = np.dtype(
    [("device", "u8"), ("first", "i8"), ("last", "i8"), ("ticket", "i8"), ("is_session", "?")]
)
"""A stretch of one device's time: a known session, or an event that needs one.

`ticket` is for the caller, to know an event again.
"""
Spans = NDArray[Any]

_Points = NDArray[np.complex128]
"""Devices as the real parts and times as the imaginary ones, which numpy compares in that order."""
_DROPPED_BITS = np.uint64(11)
"""A float holds the other 53 bits of a device's digest."""


def spans_of(devices: NDArray[Any], firsts: Any, lasts: Any, is_session: Any) -> Spans:
    spans = np.zeros(len(devices), SPAN)
    spans["device"], spans["is_session"] = devices, is_session
    spans["first"], spans["last"] = firsts, np.maximum(firsts, lasts)
    return spans


def slots_of_spans(spans: Spans) -> NDArray[Any]:
    return slots_of(spans["device"])


class Timeline:
    """Keeps only where sessions start and end, so it does not grow with their events."""

    def __init__(self, gap: int) -> None:
        self._gap = gap * 1j
        self._firsts = self._lasts = self._known = np.empty(0, np.complex128)

    def add(self, spans: Spans) -> None:
        if not len(spans):
            return
        firsts, lasts = _points(spans, "first"), _points(spans, "last")
        self._known = np.union1d(self._known, firsts[spans["is_session"]])
        firsts, lasts = np.append(self._firsts, firsts), np.append(self._lasts, lasts)
        order = np.argsort(firsts)
        firsts, reach = firsts[order], np.maximum.accumulate(lasts[order])
        is_after_a_pause = firsts[1:] > reach[:-1] + self._gap
        self._firsts = firsts[np.append(True, is_after_a_pause)]
        self._lasts = reach[np.append(is_after_a_pause, True)]

    def starts_of(self, events: Spans) -> NDArray[np.int64]:
        """Find the latest start that is not after each event. All spans must have been added."""
        starts = np.union1d(self._firsts, self._known)
        found = starts[starts.searchsorted(_points(events, "first"), "right") - 1]
        return np.asarray(found.imag, np.int64)


def _points(spans: Spans, end: str) -> _Points:
    return np.asarray((spans["device"] >> _DROPPED_BITS) + spans[end] * 1j)


def longest(*sessions: Spans) -> Spans:
    """Keep each session once, with the latest end that it has."""
    every = concat_records(list(sessions), SPAN)
    every = every.take(np.lexsort((-every["last"], every["first"], every["device"])))
    return every.take(indexes_of(run_starts(every["device"], every["first"])))
