"""When receipts were earned, which tells `verify` where to look for their events."""

import uuid
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_digest

from transforms.core.arrays import joined
from transforms.core.receipt import RECEIPT, Receipts

_SENDING_SECONDS = 300
_NUMBER = np.dtype(">u4")
_CHECKSUM_BYTES = 8


class Stretch(NamedTuple):
    """In epoch seconds, from the first request for some events to their acknowledgement."""

    first: int
    last: int


class Sending(msgspec.Struct, frozen=True, array_like=True):
    """Some receipts of one run. It keeps its name when files are merged, and never grows."""

    name: str
    run_id: str
    stretch: Stretch | None = None
    """None in a file that does not say, whose run is then only the last that added to it."""


def as_sendings(run_id: str, parts: Iterable[tuple[Stretch, Receipts]]) -> dict[Sending, Receipts]:
    """One for every few minutes, so that a long run's hours can be told apart."""
    alike = defaultdict(list)
    for stretch, receipts in parts:
        key = stretch.first // _SENDING_SECONDS, stretch.last // _SENDING_SECONDS
        alike[key].append((stretch, receipts))
    sendings = {}
    for some in alike.values():
        whole = Stretch(min(one.first for one, _ in some), max(one.last for one, _ in some))
        sending = Sending(uuid.uuid4().hex[:16], run_id, whole)
        sendings[sending] = joined([receipts for _, receipts in some], RECEIPT)
    return sendings


def trailer_of(sendings: list[Sending], numbers: NDArray[Any]) -> bytes:
    """`numbers` give each stored receipt's sending. With only one, they are left out."""
    content = sendings, numbers.astype(_NUMBER).tobytes() if sendings[1:] else b""
    packed = bytes(cramjam.zstd.compress(msgspec.msgpack.encode(content), level=3))
    return packed + xxh3_64_digest(packed)


def parse_trailer(trailer: bytes) -> tuple[list[Sending], NDArray[Any]]:
    """Raises ValueError."""
    packed, checksum = trailer[:-_CHECKSUM_BYTES], trailer[-_CHECKSUM_BYTES:]
    if xxh3_64_digest(packed) != checksum:
        raise ValueError("its trailer's checksum is wrong")
    content = cramjam.zstd.decompress(packed)
    sendings, numbers = msgspec.msgpack.decode(content, type=tuple[list[Sending], bytes])
    return sendings, np.frombuffer(numbers, _NUMBER)
