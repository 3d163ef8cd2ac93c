"""Where events wait, compressed, while the rest of the run is read and judged.

The local runner holds in memory all that crosses from one stage to the next. So when the whole run
is in one process, the bytes go to a temporary file, and only their place in it crosses. The file
has no name: nobody else can open it, and it is gone however the process ends. On a cluster the
bytes themselves cross, and the runner stores them.
"""

import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from transforms.core.arrays import Flags
from transforms.core.events import Events, Page, unpacked
from transforms.runtime.context import RunContext
from transforms.runtime.spill import Spill

Parcel = bytes | Page


class Waiting(NamedTuple):
    """The events of a ref that are still to be sent."""

    ref: Parcel
    wanted: bytes | None = None
    """A bit for each, unless all are. That saves writing the ref again."""

    @classmethod
    def of_some(cls, ref: Parcel, wanted: Flags) -> "Waiting":
        return cls(ref, None if wanted.all() else np.packbits(wanted).tobytes())


class _SharedFile:
    def __init__(self) -> None:
        self.spill = Spill()
        self.lock = threading.Lock()  # The local runner may have several worker threads.


@dataclass(frozen=True)
class Spool:
    run: RunContext
    is_in_process: bool

    def put(self, data: bytes) -> Parcel:
        """Raises RunStopped if the disk is full."""
        if not self.is_in_process:
            return data
        file = self.run.shared(_SharedFile)
        with file.lock:
            return file.spill.put_bytes(data)

    def read(self, ref: Parcel) -> bytes:
        if isinstance(ref, bytes):
            return ref
        file = self.run.shared(_SharedFile)
        with file.lock:
            return file.spill.read(ref)

    def events(self, waiting: Waiting) -> Events:
        events = unpacked(self.read(waiting.ref))
        if waiting.wanted is None:
            return events
        bits = np.unpackbits(np.frombuffer(waiting.wanted, np.uint8), count=len(events))
        return events.at(np.flatnonzero(bits))

    def close(self) -> None:
        self.run.shared(_SharedFile).spill.close()
