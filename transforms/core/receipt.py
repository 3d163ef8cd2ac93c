"""An event's receipt, which places it in a partition and in the ledger. It can never change.

A receipt is 16 bytes: the event's day, its device's slot, and a digest of device and insert_id.
"""

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest, xxh3_128_digest

from transforms.core.records import DAY_MS, Event

Receipts = NDArray[np.bytes_]

RECEIPT = np.dtype("S16")
SLOTS = 1 << 16
_DAYS = 1 << 16
_PARTS = np.dtype([("place", ">u4"), ("digest", "V12")])


def make_receipts(keys: list[str], insert_ids: list[str], times: list[int]) -> list[bytes]:
    names = map(str.encode, map("\0".join, zip(keys, insert_ids, strict=True)))
    parts = np.frombuffer(bytearray().join(map(xxh3_128_digest, names)), _PARTS)
    hashes = np.fromiter(map(xxh3_64_intdigest, map(str.encode, keys)), np.uint64, len(keys))
    days = np.array(times, np.int64) // DAY_MS % _DAYS
    parts["place"] = days * SLOTS + (hashes >> np.uint64(48)).astype(np.int64)
    return list(parts.view("V16").tolist())


def receipts_of(events: list[Event]) -> Receipts:
    return np.frombuffer(b"".join([event.receipt for event in events]), RECEIPT)


def places_of(receipts: Receipts) -> NDArray[np.int64]:
    """day * SLOTS + slot"""
    return receipts.view(_PARTS)["place"].astype(np.int64)


def partitions_of(events: list[Event], partitions: int) -> list[int]:
    """Partitions are ranges of slots, so any number of them can share one ledger."""
    return list((places_of(receipts_of(events)) % SLOTS * partitions // SLOTS).tolist())


def slots_in(partition: int, partitions: int) -> range:
    return range(-(-partition * SLOTS // partitions), -(-(partition + 1) * SLOTS // partitions))
