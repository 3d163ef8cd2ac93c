"""Gathering pieces into chunks, each of one partition."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from transforms.core.chunk import CHUNK_BYTES, CHUNK_EVENTS, Chunk, PackedEvents

CHUNKS_PER_BATCH = 4
_MAX_HELD_BYTES = 32_000_000

Keyed = tuple[int, Chunk]


@dataclass
class _Gathering:
    pieces: list[bytes] = field(default_factory=list)
    length: int = 0
    size: int = 0


class Chunker:
    def __init__(self) -> None:
        self._held: dict[int, _Gathering] = {}
        self._held_bytes = 0
        self._chunks_given: Counter[int] = Counter()

    def add(self, pieces: list[PackedEvents]) -> Iterator[Keyed]:
        for piece in pieces:
            held = self._held.setdefault(piece.partition, _Gathering())
            held.pieces.append(piece.data)
            held.length += piece.length
            held.size += len(piece.data)
            self._held_bytes += len(piece.data)
            if held.length >= CHUNK_EVENTS or held.size >= CHUNK_BYTES:
                yield self._give(piece.partition)
        if self._held_bytes > _MAX_HELD_BYTES:
            yield from map(self._give, list(self._held))

    def finish(self) -> Iterator[Keyed]:
        """The rest, then empty chunks to complete each batch.

        GroupIntoBatches keeps an incomplete batch for a later bundle, which locally starts only
        when this one has waited out its slowest device.
        """
        yield from map(self._give, list(self._held))
        for partition, given in self._chunks_given.items():
            for _ in range(-given % CHUNKS_PER_BATCH):
                yield partition, Chunk([])

    def _give(self, partition: int) -> Keyed:
        held = self._held.pop(partition)
        self._held_bytes -= held.size
        self._chunks_given[partition] += 1
        return partition, Chunk(held.pieces)
