"""Hours in which events may have been uploaded with no receipt to show for it.

Amplitude drops the repeat that a later run sends, so the export has such an event in an earlier
hour than its receipt says. A marker is written before an hour's first request, and is removed once
every event that may have gone in that hour has a receipt that says so.
"""

import threading
import time
import uuid

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import among
from transforms.core.events import Events
from transforms.core.receipt import are_profiles
from transforms.core.upload_hours import upload_hours
from transforms.ledger.faults import storage_errors
from transforms.ledger.receipts.sendings import Stretch
from transforms.runtime import storage


def marked_hours(ledger: str) -> set[int]:
    entries = storage.files_in(storage.join(ledger, "hours"))
    names = (storage.name_of(entry.path).partition("_")[0] for entry in entries)
    return set(map(int, filter(str.isdecimal, names)))


class UploadLog:
    """For one sender. Any thread may note a request, and only one does the rest."""

    def __init__(self, ledger: str) -> None:
        self._ledger = ledger
        self._lock = threading.Lock()
        self._markers: dict[int, str] = {}
        self._under_way: dict[Events, int] = {}
        self._unanswered: dict[Stretch, NDArray[np.uint64]] = {}
        """The sorted digests of events that a request may have delivered."""
        self._latest: Stretch | None = None

    def note_request(self, events: Events) -> None:
        """Returns once the hour is marked."""
        now = int(time.time())
        with self._lock:
            for hour in upload_hours(now, now):
                self._mark(hour)
            self._under_way[events] = now

    def note_reply(self, events: Events, is_unsure: bool) -> None:
        now = int(time.time())
        with self._lock:
            self._latest = stretch = Stretch(min(self._under_way.pop(events, now), now), now)
            if is_unsure:
                for hour in upload_hours(*stretch):
                    self._mark(hour)
        if is_unsure:
            lows = events.facts["low"][~are_profiles(events.facts)].astype(np.uint64)
            if len(lows := np.union1d(self._unanswered.get(stretch, lows), lows)):
                self._unanswered[stretch] = lows

    def settle(self, events: Events) -> Stretch:
        """When these, which the latest reply acknowledged, may have been uploaded."""
        first, last = self._latest or (int(time.time()),) * 2
        if self._unanswered:
            acknowledged = np.sort(events.facts["low"].astype(np.uint64))
            for stretch, lows in list(self._unanswered.items()):
                if (is_settled := among(lows, acknowledged)).any():
                    first, self._unanswered[stretch] = min(first, stretch.first), lows[~is_settled]
                if is_settled.all():
                    del self._unanswered[stretch]
        return Stretch(first, last)

    def spent_markers(self, is_last: bool) -> list[str]:
        """To be deleted once the receipts so far are stored."""
        now = int(time.time())
        with self._lock:
            starts = [*self._under_way.values(), *([] if is_last else [now])]
            stretches = [*self._unanswered, *(Stretch(start, max(start, now)) for start in starts)]
            needed = {hour for stretch in stretches for hour in upload_hours(*stretch)}
            return [self._markers.pop(hour) for hour in self._markers.keys() - needed]

    def _mark(self, hour: int) -> None:
        if hour not in self._markers:
            path = storage.join(self._ledger, "hours", f"{hour}_{uuid.uuid4().hex[:16]}")
            with storage_errors(self._ledger, "write to"):
                storage.write(path, b"")
            self._markers[hour] = path
