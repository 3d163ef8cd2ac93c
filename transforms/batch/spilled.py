"""Chunks kept in a temporary file while they are grouped.

The local runner holds all of a GroupByKey's input in memory, three times over. When both sides of
it are in one process, only a chunk's place in the file needs to go through.
"""

import threading
from functools import cache
from typing import Any

from transforms.core.chunk import Chunk
from transforms.core.records import Event
from transforms.runtime.spill import Page, Spill

_lock = threading.Lock()  # The local runner may have several worker threads.


class _ShelvedChunk(Chunk):
    def __init__(self, run_dir: str, page: Page) -> None:
        self._run_dir = run_dir
        self._page = page

    def events(self) -> list[Event]:
        with _lock:
            data = _shelf(self._run_dir).take_bytes(self._page)
        return Chunk(data).events()

    def __reduce__(self) -> tuple[Any, ...]:
        return _ShelvedChunk, (self._run_dir, self._page)


def shelve(keyed: tuple[int, Chunk], run_dir: str) -> tuple[int, Chunk]:
    partition, chunk = keyed
    data = chunk.compressed()
    with _lock:
        return partition, _ShelvedChunk(run_dir, _shelf(run_dir).put_bytes(data))


@cache
def _shelf(run_dir: str) -> Spill:
    return Spill()
