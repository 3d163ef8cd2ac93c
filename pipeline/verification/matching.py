"""Which receipts the export shows, in memory that does not grow with either."""

import contextlib
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from pipeline.verification.export import Exported
from transforms.core.arrays import Flags, among, joined
from transforms.core.receipt import IDENTIFY_CODE, RECEIPT, Receipts, type_code, type_codes_of
from transforms.ledger.hours import HOUR_SECONDS
from transforms.ledger.receipts.files import ReceiptFile

_MATCHED_AT_ONCE = 10_000_000
_READ_BYTES = 1 << 24
FINDINGS = ("found", "duplicated", "missing", "too_early", "not_shown")


class Shown:
    """The digest of each exported event, under every name that a receipt could know it by."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="ampfill-")  # noqa: SIM115
        self.events = 0
        self.last_hour_of_type: dict[int, int] = {}

    def add(self, events: list[Exported], hours: range) -> None:
        names = []
        for event in events:
            if event.insert_id is not None:
                # An event that was sent with no device comes back with a made-up one.
                ids = {event.device_id, event.user_id} - {None}
                names += [str(event.insert_id), *(f"{one}\0{event.insert_id}" for one in ids)]
        self._file.write(b"".join([xxh3_128_digest(n.encode(errors="replace"))[8:] for n in names]))
        self.events += len(events)
        for name, uploaded in {(str(e.event_type), str(e.server_upload_time)[:13]) for e in events}:
            code, hour = type_code(name.encode(errors="replace").decode()), hours[0]
            with contextlib.suppress(ValueError):
                moment = datetime.fromisoformat(uploaded).replace(tzinfo=UTC)
                hour = int(moment.timestamp() // HOUR_SECONDS)
            self.last_hour_of_type[code] = max(hour, self.last_hour_of_type.get(code, hour))

    def counts_of(self, lows: NDArray[np.uint64]) -> NDArray[np.int64]:
        """`lows` are sorted and distinct."""
        counts = np.zeros(len(lows), np.int64)
        self._file.seek(0)
        while data := self._file.read(_READ_BYTES):
            some = np.sort(np.frombuffer(data, ">u8").astype(np.uint64))
            np.add.at(counts, lows.searchsorted(some[among(some, lows)]), 1)
        return counts

    def close(self) -> None:
        self._file.close()


@dataclass
class Findings:
    by_day: dict[int, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    missing: list[Receipts] = field(default_factory=list)
    identifies: int = 0
    """Of those that are not shown."""

    def note(self, finding: str, receipts: Receipts) -> None:
        days, counts = np.unique(receipts["day"], return_counts=True)
        for day, count in zip(days.tolist(), counts.tolist(), strict=True):
            self.by_day[day][finding] += count

    def total(self, finding: str) -> int:
        return sum(counts[finding] for counts in self.by_day.values())

    def all_missing(self) -> Receipts:
        return joined(self.missing, RECEIPT)


def match(
    files: list[ReceiptFile],
    shown: Shown,
    is_too_early: Callable[[ReceiptFile], bool],
    shown_types: Callable[[ReceiptFile], Iterable[int]],
) -> Findings:
    """`shown_types` are the codes of the types whose events the export would surely show."""
    findings = Findings()
    # Of an event's several receipts, the youngest decides whether it is too early.
    files = sorted(files, key=lambda file: file.run_id, reverse=True)
    shares = 1 + sum(file.length for file in files) // _MATCHED_AT_ONCE
    for share in range(shares if files else 0):
        lows = np.unique(np.concatenate([one["low"] for _, one in _share_of(files, share, shares)]))
        counts, is_judged = shown.counts_of(lows), np.zeros(len(lows), bool)
        for file, receipts in _share_of(files, share, shares):
            places = lows.searchsorted(receipts["low"])
            is_first = ~is_judged[places]
            is_judged[places] = True
            receipts, times_shown = receipts.compress(is_first), counts[places[is_first]]
            findings.note("found", receipts.compress(times_shown > 0))
            findings.note("duplicated", receipts.compress(times_shown > 1))
            absent = receipts.compress(times_shown == 0)
            if is_too_early(file):
                findings.note("too_early", absent)
                continue
            is_missing = _would_show(file, absent, list(shown_types(file)))
            findings.note("not_shown", absent.compress(~is_missing))
            if file.family.has_details:
                findings.identifies += int(np.sum(type_codes_of(absent) == IDENTIFY_CODE))
            findings.note("missing", absent.compress(is_missing))
            findings.missing.append(absent.compress(is_missing))
    return findings


def _share_of(
    files: list[ReceiptFile], share: int, shares: int
) -> Iterator[tuple[ReceiptFile, Receipts]]:
    for file in files:
        receipts = file.read()
        yield file, receipts.compress(receipts["low"] % shares == share)


def _would_show(file: ReceiptFile, receipts: Receipts, codes: list[int]) -> Flags:
    if not file.family.has_details:
        return np.full(len(receipts), bool(codes))  # They have no type.
    types = type_codes_of(receipts)
    would_show: Flags = np.isin(types, codes) & (types != IDENTIFY_CODE)
    return would_show
