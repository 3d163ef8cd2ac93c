"""Matching the ledger's receipts with the export's digests, and remembering what was found."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cramjam
import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_digest

from ampfill.pipeline.verification.findings import NO_CODE, EventTypes, Finding, Findings, are_open
from ampfill.pipeline.verification.scanner import DIGEST
from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, run_starts
from ampfill.transforms.core.receipts import (
    DAYS,
    IDENTIFY_CODE,
    SLOTS,
    IdKind,
    id_kinds_of,
    slots_of,
    type_codes_of,
)
from ampfill.transforms.ledger.folder import FORMAT_VERSION, Versioned, check_version, damaged
from ampfill.transforms.ledger.receipts.files import ReceiptFile, Sending
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.spill import Shuffle

_CHECKSUM_BYTES = 8
_IF_DELETED = "`verify` reads every hour again, and can no longer find events that have expired"


class Recalled(msgspec.Struct, array_like=True):
    packed: bytes
    view: str
    """The export from which all of the sending's hours were read whole, or else empty."""

    @classmethod
    def of(cls, findings: Findings, view: str) -> "Recalled":
        return cls(bytes(cramjam.zstd.compress(findings.tobytes(), level=1)), view)

    def findings(self) -> Findings:
        """The finding for each of a sending's receipts, in the order in which they are stored."""
        return np.frombuffer(cramjam.zstd.decompress(self.packed), np.uint8)


class Memory(msgspec.Struct):
    format_version: int
    sendings: dict[str, Recalled] = {}
    types: dict[str, dict[str, int]] = {}
    """For each export, the last hour in which it showed each type."""
    own_exports: set[str] = set()
    """The exports that have shown one of the ledger's events."""
    marked_hours_read: set[int] = set()


def key_of(sending: Sending, length: int) -> str:
    """Name a sending in the memory. The name has its length, as a repair leaves it shorter."""
    return f"{sending.name}:{length}"


def read_memory(ledger: str) -> Memory:
    try:
        data = storage.read(path := _path(ledger))
    except FileNotFoundError:
        return Memory(FORMAT_VERSION)
    content, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    if xxh3_64_digest(content) != checksum:
        raise damaged(path, "its checksum is wrong", _IF_DELETED)
    check_version(path, msgspec.msgpack.decode(content, type=Versioned).format_version)
    return msgspec.msgpack.decode(content, type=Memory)


def write_memory(ledger: str, memory: Memory) -> None:
    content = msgspec.msgpack.encode(memory)
    storage.write(_path(ledger), content + xxh3_64_digest(content))


def _path(ledger: str) -> str:
    return storage.join(ledger, "verified.msgpack")


_MATCHED_AT_ONCE = 1_000_000
_RECORD = np.dtype(
    [
        ("low", "u8"),
        ("place", "i8"),
        ("lot", "u4"),
        ("day", "u2"),
        ("code", "u2"),
        ("earlier", "u1"),
    ]
)


class Lot(NamedTuple):
    """One sending's receipts in one file."""

    file: ReceiptFile
    sending: Sending
    places: slice
    """Where its receipts lie among all of the ledger's."""
    recalled: Recalled | None


class LotFacts(NamedTuple):
    """What the matching must know about each lot, as arrays with an item for each."""

    doubts: Findings
    """The lowest finding for its absent events, which is MISSING if all its hours are read."""
    began: NDArray[np.int64]
    """The hour in which the lot's run began."""
    are_elsewhere: Mask
    """Whether none of its hours was read now, so that any copy that is seen is a new one."""


@dataclass
class Counts:
    """The counts of findings. An event counts once, however many receipts it has."""

    by_day: NDArray[np.int64] = field(default_factory=lambda: np.zeros((DAYS, len(Finding)), int))
    unshown: Counter[tuple[int, int]] = field(default_factory=Counter)
    """How many events were not shown, by their type's code and their finding."""
    unshown_since: dict[int, int] = field(default_factory=dict)
    found_codes: set[int] = field(default_factory=set)
    has_seen_any: bool = False


class Matcher:
    """Matches receipts with exported events.

    It holds one byte a receipt, and the rest waits on disk.
    """

    def __init__(self, length: int) -> None:
        ranges = 256 + length // _MATCHED_AT_ONCE
        self._receipts = Shuffle(_RECORD, slots_of=_slots_by_digest, ranges=ranges)
        self.exported = Shuffle(DIGEST, slots_of=_slots_by_digest, ranges=ranges)
        self.findings: Findings = np.full(length, Finding.UNVERIFIED, np.uint8)
        self.lots: list[Lot] = []
        self.codes: set[int] = set()
        self.has_keys = False

    def add(self, file: ReceiptFile, memory: dict[str, Recalled]) -> None:
        for sending, receipts in file.read_sendings().items():
            start = self.lots[-1].places.stop if self.lots else 0
            places = slice(start, start + len(receipts))
            records = np.empty(len(receipts), _RECORD)
            records["low"], records["day"] = receipts["low"], receipts["day"]
            records["place"], records["lot"] = np.arange(start, places.stop), len(self.lots)
            records["code"] = np.where(id_kinds_of(receipts), type_codes_of(receipts), NO_CODE)
            if recalled := memory.get(key_of(sending, len(receipts))):
                self.findings[places] = recalled.findings()
            else:
                self.findings[places][records["code"] == IDENTIFY_CODE] = Finding.IDENTIFY
            records["earlier"] = self.findings[places]
            self._receipts.add(records)
            self.lots.append(Lot(file, sending, places, recalled))
            self.codes.update(indexes_of(np.bincount(records["code"]) > 0).tolist())
            self.has_keys |= bool(np.any(id_kinds_of(receipts) == IdKind.KEYED))

    def judge(
        self, facts: LotFacts, types: EventTypes, on_progress: Callable[[float], None]
    ) -> Counts:
        """Gives every receipt the finding on its event."""
        counts = Counts()
        for records, copies in self._with_copies(on_progress):
            lots, codes, earlier = records["lot"], records["code"], records["earlier"]
            was_found, findings = earlier >= Finding.FOUND, earlier.copy()
            findings[(copies > 0) & ~was_found] = Finding.FOUND
            at = indexes_of(are_open(findings))
            absent = types.findings(codes[at], facts.began[lots[at]])
            findings[at] = np.maximum(absent, facts.doubts[lots[at]])
            starts = run_starts(records["low"])
            firsts = indexes_of(starts)
            has_other_copy = np.logical_or.reduceat(was_found, firsts)
            has_other_copy &= np.logical_and.reduceat(
                ~was_found | facts.are_elsewhere[lots], firsts
            )
            of_events = np.maximum.reduceat(findings, firsts)
            of_events[copies[firsts] + has_other_copy > 1] = Finding.DUPLICATED
            is_early, findings = findings == Finding.TOO_EARLY, of_events[np.cumsum(starts) - 1]
            # Its hours are still to be read, as they may hold a second copy.
            self.findings[records["place"]] = np.where(is_early, Finding.TOO_EARLY, findings)
            counts.has_seen_any |= bool(copies.any())
            _count(counts, records, findings, firsts, facts.began)
        return counts

    def close(self) -> None:
        self._receipts.close()
        self.exported.close()

    def _with_copies(
        self, on_progress: Callable[[float], None]
    ) -> Iterator[tuple[NDArray[Any], Indexes]]:
        """Yield the receipts a sorted range at a time, with how often the export shows each."""
        for slots, records in self._receipts.by_slots(_MATCHED_AT_ONCE):
            on_progress(slots.start / SLOTS)
            if not len(records):
                continue
            records = records.take(np.argsort(np.ascontiguousarray(records["low"])))
            lows, copies = np.ascontiguousarray(records["low"]), np.zeros(len(records), np.intp)
            for part in self.exported.read(slots):
                (found := part.view(np.uint64)).sort()
                copies += found.searchsorted(lows, "right") - found.searchsorted(lows)
            yield records, copies


def _slots_by_digest(records: NDArray[Any]) -> NDArray[Any]:
    return slots_of(records["low"])


def _count(
    counts: Counts, records: NDArray[Any], findings: Findings, firsts: Indexes, began: Indexes
) -> None:
    days, codes, of_events = records["day"][firsts], records["code"][firsts], findings[firsts]
    cells = np.bincount(days.astype(np.intp) * len(Finding) + of_events)
    counts.by_day.reshape(-1)[: len(cells)] += cells
    counts.found_codes.update(
        indexes_of(np.bincount(codes[of_events >= Finding.FOUND]) > 0).tolist()
    )
    for finding in (Finding.CHOSEN, Finding.NOT_SHOWN):
        by_code = np.bincount(codes[of_events == finding])
        for code in indexes_of(by_code > 0).tolist():
            counts.unshown[code, finding] += int(by_code[code])
    at = indexes_of((findings == Finding.CHOSEN) | (findings == Finding.NOT_SHOWN))
    latest = np.zeros(NO_CODE + 1, np.int64)
    np.maximum.at(latest, records["code"][at], began[records["lot"][at]])
    for code in indexes_of(latest > 0).tolist():
        counts.unshown_since[code] = max(int(latest[code]), counts.unshown_since.get(code, 0))
