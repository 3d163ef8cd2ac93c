"""When receipts were earned, which tells `verify` where to look for their events."""

import uuid
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_digest

from transforms.core.arrays import grouped, joined
from transforms.core.receipt import RECEIPT, Receipts

_SENDING_SECONDS = 300
_NUMBER = np.dtype(">u4")
_T = TypeVar("_T")


class Stretch(NamedTuple):
    """In epoch seconds, from the first request for some events to their acknowledgement."""

    first: int
    last: int


class Sending(msgspec.Struct, frozen=True, array_like=True):
    """Some receipts of one run. It keeps its name when files are merged, and never grows."""

    name: str
    run_id: str
    stretch: Stretch
    other_hours: tuple[int, ...] = ()
    """Hours outside the stretch in which some of its events may have been uploaded."""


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


def by_sending(receipts: Receipts, trailer: bytes, kind: type[_T]) -> dict[_T, Receipts]:
    """Sort a file's receipts by their sendings, which are decoded as `kind`."""
    listed, packed = msgspec.msgpack.decode(cramjam.zstd.decompress(trailer))
    sendings = [msgspec.convert(one, kind) for one in listed]
    if not sendings[1:]:
        return {sendings[0]: receipts}
    numbers = np.frombuffer(packed, _NUMBER)
    return {sendings[number]: receipts.take(at) for number, at in grouped(numbers)}
