"""The immutable files that hold receipts. docs/internals/stored-formats.md has the format.

A file of sent events ends in a trailer that lists its sendings. These say when each receipt was
earned, which tells `verify` where to look for its event.
"""

import enum
import re
import struct
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from ampfill.transforms.core.arrays import concat_records, grouped, run_starts
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.receipts import RECEIPT, IdKind, Receipts, id_kinds_of
from ampfill.transforms.ledger.folder import FORMAT_VERSION, check_version, damaged
from ampfill.transforms.runtime import storage

_SENDING_SECONDS = 300
_NUMBER = np.dtype(">u4")
_T = TypeVar("_T")


class TimeSpan(NamedTuple):
    """From the first request for some events to their acknowledgement, in epoch seconds."""

    first: int
    last: int


class Sending(msgspec.Struct, frozen=True, array_like=True):
    """Some receipts of one run. It keeps its name when files are merged, and never grows."""

    name: str
    run_id: str
    span: TimeSpan
    other_hours: tuple[int, ...] = ()
    """Hours outside the span in which some of its events may have been uploaded."""


def as_sendings(run_id: str, parts: Iterable[tuple[TimeSpan, Receipts]]) -> dict[Sending, Receipts]:
    """Gather receipts into a sending for every few minutes, to keep a run's hours apart."""
    alike = defaultdict(list)
    for span, receipts in parts:
        key = span.first // _SENDING_SECONDS, span.last // _SENDING_SECONDS
        alike[key].append((span, receipts))
    sendings = {}
    for some in alike.values():
        whole = TimeSpan(min(one.first for one, _ in some), max(one.last for one, _ in some))
        sending = Sending(uuid.uuid4().hex[:16], run_id, whole)
        sendings[sending] = concat_records([receipts for _, receipts in some], RECEIPT)
    return sendings


def trailer_of(sendings: list[Sending], numbers: NDArray[Any]) -> bytes:
    """Write a trailer. `numbers` give each receipt's sending, and are left out if there is one."""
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


BLOCK_RECEIPTS = 4_096
SLOTS_PER_BIT = 64
_MAGIC = b"AMPFILL\0"
_PREAMBLE = struct.Struct(">8sII")
_BITMAP_BYTES = 128
_INDEX_ENTRY = np.dtype([("first", ">u4"), ("last", ">u4"), ("checksum", ">u8")])
_CHECKSUM_BYTES = 8
_SLOT_FIRST = [*range(2, 16), 0, 1, *range(16, 24)]
_DAY_FIRST = np.argsort(_SLOT_FIRST)


class Family(enum.Enum):
    """What a file's receipts say. The value is part of its name."""

    CONTENT = ".content"
    IDS = ".ids"
    """Events with a mapped insert_id or a key, which are looked for on every day."""
    HELD = ".held"
    REFUSED = ".refused"
    PROFILES = ".profiles"
    ORDERS = ".orders"
    SESSIONS = ".sessions"

    @property
    def is_by_day(self) -> bool:
        return self not in (Family.IDS, Family.PROFILES, Family.ORDERS)


SENT_EVENTS = (Family.CONTENT, Family.IDS)
_FAMILY_OF_KIND = {
    IdKind.CONTENT: Family.CONTENT,
    IdKind.MAPPED: Family.IDS,
    IdKind.KEYED: Family.IDS,
    IdKind.USER: Family.PROFILES,
    IdKind.GROUP: Family.PROFILES,
}
_NAME = re.compile(
    r"(\d{5})-(\d{5})_(\d+)_([^_]+)_([0-9a-f]+)(?:-(\d+))?"
    rf"({'|'.join(re.escape(family.value) for family in Family)})\.receipts"
)


def by_family(delivered: Receipts) -> Iterator[tuple[Family, Receipts]]:
    kinds = id_kinds_of(delivered)
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        yield _FAMILY_OF_KIND[IdKind(kind)], delivered.compress(kinds == kind)


class Index(NamedTuple):
    has_slots: NDArray[np.uint8]
    firsts: NDArray[np.int64]
    lasts: NDArray[np.int64]
    """The first four bytes of each block's first and last receipt, as they are stored."""
    checksums: list[int]


class ReceiptFile(NamedTuple):
    """What a receipt file's name says, by which a run opens only the files that it needs."""

    path: str
    first_day: int
    last_day: int
    length: int
    run_id: str
    """The id of the run that wrote it."""
    family: Family
    name: str
    """The part of the file's name that no other has."""
    trailer_bytes: int

    def header_bytes(self) -> int:
        blocks = -(-self.length // BLOCK_RECEIPTS)
        return _PREAMBLE.size + _BITMAP_BYTES + blocks * _INDEX_ENTRY.itemsize + _CHECKSUM_BYTES

    def size(self) -> int:
        return self._end_of_receipts() + self.trailer_bytes

    def _end_of_receipts(self) -> int:
        return self.header_bytes() + self.length * RECEIPT.itemsize

    def read_index(self) -> Index:
        return self._parse_header(storage.read(self.path, 0, self.header_bytes()))

    def read_blocks(self, index: Index, numbers: range) -> list[Receipts]:
        size = BLOCK_RECEIPTS * RECEIPT.itemsize
        start = self.header_bytes() + numbers[0] * size
        wanted = min(len(numbers) * size, self._end_of_receipts() - start)
        return self._blocks(storage.read(self.path, start, wanted), index, numbers)

    def read(self) -> Receipts:
        return self.read_with_trailer()[0]

    def read_with_trailer(self) -> tuple[Receipts, bytes]:
        """Read the whole file, and check every checksum in it."""
        data, start, end = storage.read(self.path), self.header_bytes(), self._end_of_receipts()
        index = self._parse_header(data[:start])
        blocks = self._blocks(data[start:end], index, range(len(index.checksums)))
        return concat_records(blocks, RECEIPT), self._checked(data[end:])

    def read_only_sendings(self) -> list[Sending]:
        """Read when the file's events were sent, and none of its receipts."""
        trailer = self._checked(storage.read(self.path, self._end_of_receipts()))
        listed, _ = msgspec.msgpack.decode(cramjam.zstd.decompress(trailer))
        return msgspec.convert(listed, list[Sending])

    def _checked(self, ending: bytes) -> bytes:
        trailer, checksum = ending[:-_CHECKSUM_BYTES], ending[-_CHECKSUM_BYTES:]
        if self.trailer_bytes and xxh3_64_digest(trailer) != checksum:
            raise _damaged(self.path, "its trailer's checksum is wrong")
        return trailer

    def read_sendings(self) -> dict[Sending, Receipts]:
        receipts, trailer = self.read_with_trailer()
        if not trailer:
            raise _damaged(self.path, "it does not say when its events were sent")
        return by_sending(receipts, trailer, Sending)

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

    def _blocks(self, data: bytes, index: Index, numbers: range) -> list[Receipts]:
        width = RECEIPT.itemsize
        size, blocks = BLOCK_RECEIPTS * width, []
        for at, number in enumerate(numbers):
            block = data[at * size : (at + 1) * size]
            if xxh3_64_intdigest(block) != index.checksums[number]:
                raise _damaged(self.path, f"the checksum of block {number} is wrong")
            rows = np.frombuffer(block, np.uint8).reshape(-1, width)
            if not self.family.is_by_day:
                rows = rows.take(_DAY_FIRST, axis=1)
            blocks.append(rows.view(RECEIPT).ravel())
        return blocks


def write_receipts(
    folder: str, run_id: str, family: Family, parts: Iterable[Receipts]
) -> ReceiptFile:
    return _write(folder, run_id, family, list(parts), [])


def write_sendings(
    folder: str, run_id: str, family: Family, parts: Mapping[Sending, Receipts]
) -> ReceiptFile:
    """Write the receipts of sent events. An event that has been sent twice is stored twice."""
    return _write(folder, run_id, family, list(parts.values()), list(parts))


def _write(
    folder: str, run_id: str, family: Family, parts: list[Receipts], sendings: list[Sending]
) -> ReceiptFile:
    receipts = concat_records(parts, RECEIPT)
    days = f"{receipts['day'].min():05d}-{receipts['day'].max():05d}"
    has_slots = np.zeros(_BITMAP_BYTES * 8, bool)
    has_slots[receipts["slot"] // SLOTS_PER_BIT] = True
    rows = receipts.view(np.uint8).reshape(-1, RECEIPT.itemsize)
    del receipts
    rows = rows if family.is_by_day else rows.take(_SLOT_FIRST, axis=1)
    numbers = np.arange(len(parts), dtype=np.uint32).repeat(list(map(len, parts)))
    stored, numbers = _sorted(rows, numbers if sendings else np.zeros_like(numbers))
    content, size = stored.view(np.uint8).data, BLOCK_RECEIPTS * stored.itemsize
    blocks = [content[at : at + size] for at in range(0, len(content), size)]
    entries = [
        (int.from_bytes(b[:4]), int.from_bytes(b[-stored.itemsize :][:4]), xxh3_64_intdigest(b))
        for b in blocks
    ]
    header = (
        _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(stored))
        + np.packbits(has_slots).tobytes()
        + np.array(entries, _INDEX_ENTRY).tobytes()
    )
    trailer = trailer_of(sendings, numbers) if sendings else b""
    name = f"{days}_{len(stored)}_{run_id}_{uuid.uuid4().hex[:16]}"
    name += f"-{len(trailer)}" * bool(trailer) + f"{family.value}.receipts"
    path, checksum = storage.join(folder, name), xxh3_64_intdigest(header).to_bytes(_CHECKSUM_BYTES)
    storage.write(path, b"".join([header, checksum, content, trailer]))
    return _file_at(path)


def _sorted(rows: NDArray[np.uint8], numbers: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Sort the rows as byte strings, and keep each once for each sending's number that it has."""
    # Numbers sort many times faster than bytes, and only a tie leaves the bytes anything to do.
    order = np.argsort(rows[:, :8].view(">u8")[:, 0].astype(np.uint64))
    rows, numbers = rows.take(order, axis=0), numbers.take(order)
    stored = rows.view(f"S{rows.shape[1]}").ravel()
    if not run_starts(rows[:, :8].view(np.uint64)[:, 0]).all():
        order = np.argsort(stored, kind="stable")
        order = order[run_starts(stored[order], numbers[order])]
        stored, numbers = stored[order], numbers[order]
    return stored, numbers


def list_receipt_files(folder: str) -> list[ReceiptFile]:
    """List a folder's receipt files.

    Raises RunStopped for one that is cut short, or is another file.
    """
    files = []
    for entry in storage.settled_files_in(folder):
        files.append(file := _file_at(entry.path))
        if entry.size != file.size():
            file.read_index()  # A newer format has its own message.
            raise _damaged(entry.path, f"it has {entry.size:,} bytes, not {file.size():,}")
    return files


def _file_at(path: str) -> ReceiptFile:
    parts = _NAME.fullmatch(storage.name_of(path))
    if not parts:
        raise _damaged(path, "no receipt file of this version has such a name")
    first_day, last_day, length = map(int, parts.groups()[:3])
    run_id, name, trailer_bytes, family = parts.groups("0")[3:]
    return ReceiptFile(
        path, first_day, last_day, length, run_id, Family(family), name, int(trailer_bytes)
    )


def _damaged(path: str, cause: str) -> RunStopped:
    return damaged(path, cause, "the events that it lists may be sent again")
