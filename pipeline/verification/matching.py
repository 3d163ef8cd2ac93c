"""The ledger's receipts against the export's digests, a pile at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.verification.event_types import NO_CODE, EventTypes
from pipeline.verification.memory import Recalled, key_of
from pipeline.verification.piles import Piles
from pipeline.verification.scanner import DIGEST
from pipeline.verification.verdicts import Verdict, Verdicts, are_open
from transforms.core.arrays import Flags, Indexes, joined, places_in, run_starts
from transforms.core.receipt import DAYS, IDENTIFY_CODE, IdKind, kinds_of, type_codes_of
from transforms.ledger.receipts.files import ReceiptFile
from transforms.ledger.receipts.sendings import Sending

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
    """The lowest verdict for its absent events, which is MISSING if all its hours are read."""
    began: NDArray[np.int64]
    """The hour in which its run did."""
    are_elsewhere: Flags
    """None of its hours was read now, so a copy that is seen is not the one that it found."""


@dataclass
class Counts:
    """An event counts once, however many receipts it has."""

    by_day: NDArray[np.int64] = field(default_factory=lambda: np.zeros((DAYS, len(Verdict)), int))
    unshown: Counter[tuple[int, int]] = field(default_factory=Counter)
    """By code and verdict."""
    unshown_since: dict[int, int] = field(default_factory=dict)
    found_codes: set[int] = field(default_factory=set)
    has_seen_any: bool = False


class Matcher:
    """It holds one byte for each receipt. The rest waits on disk."""

    def __init__(self, length: int) -> None:
        piles = 1 + length // _MATCHED_AT_ONCE
        self._receipts, self.shown = Piles(_RECORD, piles), Piles(DIGEST, piles)
        self.verdicts: Verdicts = np.full(length, Verdict.UNVERIFIED, np.uint8)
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
            records["code"] = type_codes_of(receipts) if file.family.has_details else NO_CODE
            if recalled := memory.get(key_of(sending, len(receipts))):
                self.verdicts[places] = recalled.verdicts()
            else:
                self.verdicts[places][records["code"] == IDENTIFY_CODE] = Verdict.IDENTIFY
            records["earlier"] = self.verdicts[places]
            self._receipts.add(records)
            self.lots.append(Lot(file, sending, places, recalled))
            self.codes.update(places_in(np.bincount(records["code"]) > 0).tolist())
            self.has_keys |= bool(np.any(kinds_of(receipts) == IdKind.KEYED))

    def judge(self, terms: Terms, types: EventTypes, on_pile: Callable[[float], None]) -> Counts:
        """Gives every receipt the verdict on its event."""
        counts = Counts()
        for records, copies in self._piles(on_pile):
            lots, codes, earlier = records["lot"], records["code"], records["earlier"]
            was_found, verdicts = earlier >= Verdict.FOUND, earlier.copy()
            verdicts[(copies > 0) & ~was_found] = Verdict.FOUND
            at = places_in(are_open(verdicts))
            absent = types.verdicts(codes[at], terms.began[lots[at]])
            verdicts[at] = np.maximum(absent, terms.doubts[lots[at]])
            starts = run_starts(records["low"])
            firsts = places_in(starts)
            has_other_copy = np.logical_or.reduceat(was_found, firsts)
            has_other_copy &= np.logical_and.reduceat(
                ~was_found | terms.are_elsewhere[lots], firsts
            )
            of_events = np.maximum.reduceat(verdicts, firsts)
            of_events[copies[firsts] + has_other_copy > 1] = Verdict.DUPLICATED
            is_early, verdicts = verdicts == Verdict.TOO_EARLY, of_events[np.cumsum(starts) - 1]
            # Its hours are still to be read, as they may hold a second copy.
            self.verdicts[records["place"]] = np.where(is_early, Verdict.TOO_EARLY, verdicts)
            counts.has_seen_any |= bool(copies.any())
            _count(counts, records, verdicts, firsts, terms.began)
        return counts

    def close(self) -> None:
        self._receipts.close()
        self.shown.close()

    def _piles(self, on_pile: Callable[[float], None]) -> Iterator[tuple[NDArray[Any], Indexes]]:
        """Each in order, with how often the export shows each record."""
        for number in range(self._receipts.count):
            on_pile(number / self._receipts.count)
            records = joined(list(self._receipts.pile(number)), _RECORD)
            if not len(records):
                continue
            records = records.take(np.argsort(np.ascontiguousarray(records["low"])))
            lows, copies = np.ascontiguousarray(records["low"]), np.zeros(len(records), np.intp)
            for part in self.shown.pile(number):
                (shown := part.view(np.uint64)).sort()
                copies += shown.searchsorted(lows, "right") - shown.searchsorted(lows)
            yield records, copies


def _count(
    counts: Counts, records: NDArray[Any], verdicts: Verdicts, firsts: Indexes, began: Indexes
) -> None:
    days, codes, of_events = records["day"][firsts], records["code"][firsts], verdicts[firsts]
    cells = np.bincount(days.astype(np.intp) * len(Verdict) + of_events)
    counts.by_day.reshape(-1)[: len(cells)] += cells
    counts.found_codes.update(
        places_in(np.bincount(codes[of_events >= Verdict.FOUND]) > 0).tolist()
    )
    for verdict in (Verdict.CHOSEN, Verdict.NOT_SHOWN):
        by_code = np.bincount(codes[of_events == verdict])
        for code in places_in(by_code > 0).tolist():
            counts.unshown[code, verdict] += int(by_code[code])
    at = places_in((verdicts == Verdict.CHOSEN) | (verdicts == Verdict.NOT_SHOWN))
    latest = np.zeros(NO_CODE + 1, np.int64)
    np.maximum.at(latest, records["code"][at], began[records["lot"][at]])
    for code in places_in(latest > 0).tolist():
        counts.unshown_since[code] = max(int(latest[code]), counts.unshown_since.get(code, 0))
