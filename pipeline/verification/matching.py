"""The ledger's receipts against the export's digests, a pile at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.verification.event_types import NO_CODE, EventTypes
from pipeline.verification.memory import Recalled, key_of
from pipeline.verification.scanner import DIGEST
from pipeline.verification.verdicts import Verdict, Verdicts, are_open
from transforms.core.arrays import Flags, Indexes, places_in, run_starts
from transforms.core.receipt import (
    DAYS,
    IDENTIFY_CODE,
    SLOTS,
    IdKind,
    kinds_of,
    slots_of,
    type_codes_of,
)
from transforms.ledger.receipts.files import ReceiptFile
from transforms.ledger.receipts.sendings import Sending
from transforms.runtime.spill import Shuffle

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
    """Among all of the ledger's."""
    recalled: Recalled | None


class Terms(NamedTuple):
    """By lot."""

    doubts: Verdicts
    """The lowest finding for its absent events, which is MISSING if all its hours are read."""
    began: NDArray[np.int64]
    """The hour in which its run did."""
    are_elsewhere: Flags
    """None of its hours was read now, so a copy that is seen is not the one that it found."""


@dataclass
class Counts:
    """An event counts once, however many receipts it has."""

    by_day: NDArray[np.int64] = field(default_factory=lambda: np.zeros((DAYS, len(Verdict)), int))
    unshown: Counter[tuple[int, int]] = field(default_factory=Counter)
    """By code and finding."""
    unshown_since: dict[int, int] = field(default_factory=dict)
    found_codes: set[int] = field(default_factory=set)
    has_seen_any: bool = False


class Matcher:
    """It holds one byte for each receipt. The rest waits on disk."""

    def __init__(self, length: int) -> None:
        ranges = 256 + length // _MATCHED_AT_ONCE
        self._receipts = Shuffle(_RECORD, slots_of=_slots_by_digest, ranges=ranges)
        self.exported = Shuffle(DIGEST, slots_of=_slots_by_digest, ranges=ranges)
        self.findings: Verdicts = np.full(length, Verdict.UNVERIFIED, np.uint8)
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
            records["code"] = np.where(kinds_of(receipts), type_codes_of(receipts), NO_CODE)
            if recalled := memory.get(key_of(sending, len(receipts))):
                self.findings[places] = recalled.findings()
            else:
                self.findings[places][records["code"] == IDENTIFY_CODE] = Verdict.IDENTIFY
            records["earlier"] = self.findings[places]
            self._receipts.add(records)
            self.lots.append(Lot(file, sending, places, recalled))
            self.codes.update(places_in(np.bincount(records["code"]) > 0).tolist())
            self.has_keys |= bool(np.any(kinds_of(receipts) == IdKind.KEYED))

    def judge(
        self, facts: Terms, types: EventTypes, on_progress: Callable[[float], None]
    ) -> Counts:
        """Gives every receipt the finding on its event."""
        counts = Counts()
        for records, copies in self._with_copies(on_progress):
            lots, codes, earlier = records["lot"], records["code"], records["earlier"]
            was_found, findings = earlier >= Verdict.FOUND, earlier.copy()
            findings[(copies > 0) & ~was_found] = Verdict.FOUND
            at = places_in(are_open(findings))
            absent = types.findings(codes[at], facts.began[lots[at]])
            findings[at] = np.maximum(absent, facts.doubts[lots[at]])
            starts = run_starts(records["low"])
            firsts = places_in(starts)
            has_other_copy = np.logical_or.reduceat(was_found, firsts)
            has_other_copy &= np.logical_and.reduceat(
                ~was_found | facts.are_elsewhere[lots], firsts
            )
            of_events = np.maximum.reduceat(findings, firsts)
            of_events[copies[firsts] + has_other_copy > 1] = Verdict.DUPLICATED
            is_early, findings = findings == Verdict.TOO_EARLY, of_events[np.cumsum(starts) - 1]
            # Its hours are still to be read, as they may hold a second copy.
            self.findings[records["place"]] = np.where(is_early, Verdict.TOO_EARLY, findings)
            counts.has_seen_any |= bool(copies.any())
            _count(counts, records, findings, firsts, facts.began)
        return counts

    def close(self) -> None:
        self._receipts.close()
        self.exported.close()

    def _with_copies(
        self, on_progress: Callable[[float], None]
    ) -> Iterator[tuple[NDArray[Any], Indexes]]:
        """Each in order, with how often the export shows each record."""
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
    counts: Counts, records: NDArray[Any], findings: Verdicts, firsts: Indexes, began: Indexes
) -> None:
    days, codes, of_events = records["day"][firsts], records["code"][firsts], findings[firsts]
    cells = np.bincount(days.astype(np.intp) * len(Verdict) + of_events)
    counts.by_day.reshape(-1)[: len(cells)] += cells
    counts.found_codes.update(
        places_in(np.bincount(codes[of_events >= Verdict.FOUND]) > 0).tolist()
    )
    for finding in (Verdict.CHOSEN, Verdict.NOT_SHOWN):
        by_code = np.bincount(codes[of_events == finding])
        for code in places_in(by_code > 0).tolist():
            counts.unshown[code, finding] += int(by_code[code])
    at = places_in((findings == Verdict.CHOSEN) | (findings == Verdict.NOT_SHOWN))
    latest = np.zeros(NO_CODE + 1, np.int64)
    np.maximum.at(latest, records["code"][at], began[records["lot"][at]])
    for code in places_in(latest > 0).tolist():
        counts.unshown_since[code] = max(int(latest[code]), counts.unshown_since.get(code, 0))
