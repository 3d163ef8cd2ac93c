"""Chunks kept in a temporary file while they are grouped.

The local runner holds all of a GroupByKey's input in memory, three times over. When both sides of
it are in one process, only a chunk's place in the file needs to go through.
"""

import threading
from typing import Any

from transforms.core.chunk import Chunk, Page
from transforms.core.records import Event
from transforms.runtime.context import RunContext
from transforms.runtime.spill import Spill


class _ChunkFile:
    def __init__(self) -> None:
        self.spill = Spill()
        self.lock = threading.Lock()  # The local runner may have several worker threads.


class _SpilledChunk(Chunk):
    def __init__(self, run: RunContext, page: Page) -> None:
        self._run = run
        self._page = page

    def events(self) -> list[Event]:
        file = self._run.shared(_ChunkFile)
        with file.lock:
            data = file.spill.take_bytes(self._page)
        return Chunk(data).events()

    def __reduce__(self) -> tuple[Any, ...]:
        return _SpilledChunk, (self._run, self._page)


def spill_chunk(keyed: tuple[int, Chunk], run: RunContext) -> tuple[int, Chunk]:
    partition, chunk = keyed
    file, data = run.shared(_ChunkFile), chunk.compressed()
    with file.lock:
        return partition, _SpilledChunk(run, file.spill.put_bytes(data))
