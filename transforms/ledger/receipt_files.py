"""The immutable files that hold receipts. docs/sync.md has the format."""

import re
import struct
import uuid
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from transforms.core.errors import RunStopped
from transforms.core.receipt import RECEIPT, SLOTS, Receipts, places_of
from transforms.ledger.faults import FORMAT_VERSION, check_version, damaged
from transforms.runtime import storage

BLOCK_RECEIPTS = 4_096
SLOTS_PER_BIT = 64

_MAGIC = b"AMPFILL\0"
_PREAMBLE = struct.Struct(">8sII")
_BITMAP_BYTES = SLOTS // SLOTS_PER_BIT // 8
_INDEX_ENTRY = np.dtype([("first", ">u4"), ("last", ">u4"), ("checksum", ">u8")])
_CHECKSUM_BYTES = 8
_NAME = re.compile(r"(\d{5})-(\d{5})_(\d+)_([^_]+)_[0-9a-f]+\.receipts")


def merged(arrays: Iterable[Receipts]) -> Receipts:
    """Sorted, without repeats."""
    receipts = np.concatenate([np.empty(0, RECEIPT), *arrays])
    receipts.sort(kind="stable")
    is_new = np.ones(len(receipts), bool)
    is_new[1:] = receipts[1:] != receipts[:-1]
    return receipts[is_new]


class Index(NamedTuple):
    has_slots: NDArray[np.uint8]
    firsts: NDArray[np.int64]
    lasts: NDArray[np.int64]
    checksums: list[int]


class ReceiptFile(NamedTuple):
    """All of this is in the file's name, so a run opens only files with days that it needs."""

    path: str
    first_day: int
    last_day: int
    length: int
    run_id: str

    def header_bytes(self) -> int:
        blocks = -(-self.length // BLOCK_RECEIPTS)
        return _PREAMBLE.size + _BITMAP_BYTES + blocks * _INDEX_ENTRY.itemsize + _CHECKSUM_BYTES

    def size(self) -> int:
        return self.header_bytes() + self.length * RECEIPT.itemsize

    def read_index(self) -> Index:
        return self._parse_header(storage.read(self.path, 0, self.header_bytes()))

    def read_block(self, index: Index, number: int) -> Receipts:
        size = BLOCK_RECEIPTS * RECEIPT.itemsize
        return self._checked(
            storage.read(self.path, self.header_bytes() + number * size, size), index, number
        )

    def read(self) -> Receipts:
        data = storage.read(self.path)
        index = self._parse_header(data[: self.header_bytes()])
        body, size = data[self.header_bytes() :], BLOCK_RECEIPTS * RECEIPT.itemsize
        for number in range(len(index.checksums)):
            self._checked(body[number * size : (number + 1) * size], index, number)
        return np.frombuffer(body, RECEIPT, self.length)

    def _parse_header(self, header: bytes) -> Index:
        if len(header) < _PREAMBLE.size or not header.startswith(_MAGIC):
            raise _damaged(self.path, "it does not begin as a receipt file does")
        _, version, length = _PREAMBLE.unpack_from(header)
        check_version(self.path, version)
        content, checksum = header[:-_CHECKSUM_BYTES], int.from_bytes(header[-_CHECKSUM_BYTES:])
        if length != self.length or xxh3_64_intdigest(content) != checksum:
            raise _damaged(self.path, "its header's checksum is wrong")
        bitmap = np.frombuffer(content, np.uint8, _BITMAP_BYTES, _PREAMBLE.size)
        entries = np.frombuffer(content, _INDEX_ENTRY, offset=_PREAMBLE.size + _BITMAP_BYTES)
        firsts, lasts = entries["first"].astype(np.int64), entries["last"].astype(np.int64)
        return Index(np.unpackbits(bitmap), firsts, lasts, entries["checksum"].tolist())

    def _checked(self, data: bytes, index: Index, number: int) -> Receipts:
        if xxh3_64_intdigest(data) != index.checksums[number]:
            raise _damaged(self.path, f"the checksum of block {number} is wrong")
        return np.frombuffer(data, RECEIPT)


def write_receipts(folder: str, run_id: str, receipts: Receipts) -> str:
    """`receipts` are sorted. Returns the new file's path."""
    places = places_of(receipts)
    has_slots = np.zeros(_BITMAP_BYTES * 8, bool)
    has_slots[places % SLOTS // SLOTS_PER_BIT] = True
    blocks = [slice(at, at + BLOCK_RECEIPTS) for at in range(0, len(receipts), BLOCK_RECEIPTS)]
    entries = [
        (places[block][0], places[block][-1], xxh3_64_intdigest(receipts[block].tobytes()))
        for block in blocks
    ]
    header = (
        _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(receipts))
        + np.packbits(has_slots).tobytes()
        + np.array(entries, _INDEX_ENTRY).tobytes()
    )
    days = f"{places[0] // SLOTS:05d}-{places[-1] // SLOTS:05d}"
    path = storage.join(folder, f"{days}_{len(receipts)}_{run_id}_{uuid.uuid4().hex[:16]}.receipts")
    checksum = xxh3_64_intdigest(header).to_bytes(_CHECKSUM_BYTES)
    storage.write(path, header + checksum + receipts.tobytes())
    return path


def list_receipt_files(folder: str) -> list[ReceiptFile]:
    """Raises RunStopped for a file that is cut short, or is not a receipt file."""
    files = []
    for entry in storage.settled_files_in(folder):
        parts = _NAME.fullmatch(storage.name_of(entry.path))
        if not parts:
            raise _damaged(entry.path, "no receipt file of this version has such a name")
        file = ReceiptFile(entry.path, int(parts[1]), int(parts[2]), int(parts[3]), parts[4])
        if entry.size != file.size():
            file.read_index()  # A newer format has its own message.
            raise _damaged(entry.path, f"it has {entry.size:,} bytes, not {file.size():,}")
        files.append(file)
    return files


def _damaged(path: str, cause: str) -> RunStopped:
    return damaged(path, cause, "the events that it lists may be sent again")
