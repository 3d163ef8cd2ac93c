"""Events, packed to cross a GroupByKey.

The local runner holds all of a GroupByKey's input in memory, three times over. When both sides of
it are in one process, only the bytes' place in the file needs to go through.
"""

import threading
from typing import NamedTuple

from transforms.core.events import Events, Page, unpacked
from transforms.runtime.context import RunContext
from transforms.runtime.spill import Spill


class _SharedFile:
    def __init__(self) -> None:
        self.spill = Spill()
        self.lock = threading.Lock()  # The local runner may have several worker threads.


class _Parked(NamedTuple):
    run: RunContext
    page: Page


Parcel = bytes | _Parked


def parcel_of(events: Events, run: RunContext | None) -> Parcel:
    """With a run, it waits in a temporary file of this process."""
    packed = events.packed()
    if run is None:
        return packed
    file = run.shared(_SharedFile)
    with file.lock:
        return _Parked(run, file.spill.put_bytes(packed))


def opened(parcel: Parcel) -> Events:
    """Once only."""
    if isinstance(parcel, bytes):
        return unpacked(parcel)
    file = parcel.run.shared(_SharedFile)
    with file.lock:
        packed = file.spill.take_bytes(parcel.page)
    return unpacked(packed)
