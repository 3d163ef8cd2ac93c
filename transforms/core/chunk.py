"""Many events as one Beam element.

Events stay packed from when they are encoded until they are offered for delivery. Packed, they
cross a process or a shuffle as a few byte strings, and cost nothing each on the way.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, repeat, starmap
from typing import Any, NamedTuple

import cramjam
import msgspec
import numpy as np
from msgspec.structs import astuple
from xxhash import xxh32_intdigest

from transforms.core.arrays import grouped
from transforms.core.receipt import (
    PROFILE_KINDS,
    RECEIPT,
    IdKind,
    Receipts,
    device_slots,
    kinds_of,
    partitions_of,
    receipts_of,
)
from transforms.core.records import Event, Origin

CHUNK_EVENTS = 500
CHUNK_BYTES = 1_000_000
PAGE_EVENTS = 1_000

_Columns = tuple[
    list[bytes],
    list[str],
    list[str | None],
    list[int],
    list[bytes],
    list[int],
    list[bytes],
    list[tuple[Origin, int]],
    list[bool],
]
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Columns).decode


def pack(events: list[Event]) -> bytes:
    """A column for each field. Events share their origins, so those are stored as runs."""
    *columns, origins, may_book = zip(*map(astuple, events), strict=True)
    runs = [(origin, len(list(run))) for origin, run in groupby(origins)]
    return _encode([*columns, runs, may_book])


def unpack(data: bytes | memoryview) -> list[Event]:
    columns: list[Any] = list(_decode(data))
    columns[-2] = chain.from_iterable(starmap(repeat, columns[-2]))
    return list(map(Event, *columns))


def in_parts(events: Iterable[Event], most_events: int, most_bytes: int) -> Iterator[list[Event]]:
    part, size = [], 0
    for event in events:
        part.append(event)
        size += len(event.body)
        if size >= most_bytes or len(part) >= most_events:
            yield part
            part, size = [], 0
    if part:
        yield part


def compress(data: bytes) -> bytes:
    return bytes(cramjam.zstd.compress(data, level=1))


def decompress(data: bytes) -> bytes:
    return bytes(cramjam.zstd.decompress(data))


MARK = np.dtype([*RECEIPT.descr, ("device_slot", "u2"), ("detail", "i8"), ("twin", "u8")])
"""What the ledger needs to know of an event.

`detail` is a profile's rank, or a digest of an event whose insert_id is not made of its content.
`twin` is a digest of its device, time and event_id, if it has one.
"""


class PackedEvents(msgspec.Struct, array_like=True):
    """Packed events of one file and one partition, within a chunk's bounds."""

    partition: int
    length: int
    data: bytes
    marks: bytes
    origin: Origin
    former: bytes = b""
    """Like `marks`, for the events that the first release made of the same rows."""


def pack_by_partition(
    events: list[Event],
    partitions: int,
    by_receipt: bool = False,
    former: Sequence[Event] = (),
    twins: Sequence[int] = (),
) -> list[PackedEvents]:
    """By device, or else by receipt, which differs only for events with a `key`."""
    if not events:
        return []
    marks = _marks_of(events)
    if any(twins):
        marks["twin"] = np.array(twins, np.uint64)
    former_marks = _marks_of(list(former)) if former else None
    slots = marks["slot" if by_receipt else "device_slot"]
    return [
        piece
        for partition, places in grouped(partitions_of(slots, partitions))
        for piece in _bounded(
            partition,
            list(map(events.__getitem__, places.tolist())),
            marks.take(places),
            None if former_marks is None else former_marks.take(places),
        )
    ]


def _marks_of(events: list[Event]) -> Receipts:
    receipts, marks = receipts_of(events), np.zeros(len(events), MARK)
    for name in RECEIPT.names or ():
        marks[name] = receipts[name]
    kinds = kinds_of(receipts)
    has_keys = np.any(kinds == IdKind.KEYED)
    marks["device_slot"] = device_slots([e.key for e in events]) if has_keys else marks["slot"]
    if has_keys or np.any(kinds == IdKind.MAPPED):
        marks["detail"] = [xxh32_intdigest(event.body) for event in events]
    elif kinds[0] in PROFILE_KINDS:
        marks["detail"] = [event.time for event in events]
    return marks


def _bounded(
    partition: int, events: list[Event], marks: Receipts, former: Receipts | None
) -> Iterator[PackedEvents]:
    data = pack(events) if len(events) <= CHUNK_EVENTS else None
    if data and (len(data) <= CHUNK_BYTES or len(events) == 1):
        former_bytes = b"" if former is None else former.tobytes()
        yield PackedEvents(
            partition, len(events), data, marks.tobytes(), events[0].origin, former_bytes
        )
    else:
        for half in (slice(len(events) // 2), slice(len(events) // 2, None)):
            some = None if former is None else former[half]
            yield from _bounded(partition, events[half], marks[half], some)


class Page(NamedTuple):
    """Where packed events wait in a temporary file."""

    offset: int
    size: int


class Chunk:
    """Compressed when it leaves memory, and after, as a runner may hold a key's chunks at once."""

    def __init__(self, content: list[bytes] | bytes) -> None:
        self._content = content

    def events(self) -> list[Event]:
        content = self._content
        pieces = (
            content if isinstance(content, list) else msgspec.msgpack.decode(decompress(content))
        )
        return list(chain.from_iterable(map(unpack, pieces)))

    def compressed(self) -> bytes:
        content = self._content
        return compress(_encode(content)) if isinstance(content, list) else content

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, (self.compressed(),)
