"""Bytes kept in a temporary file while they are grouped.

The local runner holds all of a GroupByKey's input in memory, three times over. When both sides of
it are in one process, only the bytes' place in the file needs to go through.
"""

import threading
from typing import Any

from transforms.core.chunk import Page
from transforms.runtime.context import RunContext
from transforms.runtime.spill import Spill


class _SharedFile:
    def __init__(self) -> None:
        self.spill = Spill()
        self.lock = threading.Lock()  # The local runner may have several worker threads.


class Parked:
    def __init__(self, run: RunContext, page: Page) -> None:
        self._run = run
        self._page = page

    @classmethod
    def of(cls, data: bytes, run: RunContext) -> "Parked":
        file = run.shared(_SharedFile)
        with file.lock:
            return cls(run, file.spill.put_bytes(data))

    def take(self) -> bytes:
        """Once only."""
        file = self._run.shared(_SharedFile)
        with file.lock:
            return file.spill.take_bytes(self._page)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parked, (self._run, self._page)
