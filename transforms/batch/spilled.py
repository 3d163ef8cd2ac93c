"""Chunks that wait on disk while they are grouped."""

from typing import Any

from transforms.core.chunk import Chunk
from transforms.core.records import Event
from transforms.runtime.context import RunContext
from transforms.runtime.parking import Parked


class _SpilledChunk(Chunk):
    def __init__(self, parked: Parked) -> None:
        self._parked = parked

    def events(self) -> list[Event]:
        return Chunk(self._parked.take()).events()

    def __reduce__(self) -> tuple[Any, ...]:
        return _SpilledChunk, (self._parked,)


def spill_chunk(keyed: tuple[int, Chunk], run: RunContext) -> tuple[int, Chunk]:
    partition, chunk = keyed
    return partition, _SpilledChunk(Parked.of(chunk.compressed(), run))
