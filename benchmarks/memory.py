"""The peak memory of a process together with its children."""

import contextlib
import resource
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import psutil

_SAMPLE_SECONDS = 0.25


@dataclass
class Peak:
    together_bytes: int = 0

    def total(self, usage: resource.struct_rusage) -> int:
        """The system knows the parent's exact peak, but not what all held at one time."""
        return max(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), self.together_bytes)


@contextlib.contextmanager
def watching_memory(pid: int) -> Iterator[Peak]:
    peak, done = Peak(), threading.Event()

    def sample() -> None:
        while not done.wait(_SAMPLE_SECONDS):
            with contextlib.suppress(psutil.Error):
                parent = psutil.Process(pid)
                resident = sum(
                    one.memory_info().rss for one in (parent, *parent.children(recursive=True))
                )
                peak.together_bytes = max(peak.together_bytes, resident)

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield peak
    finally:
        done.set()
