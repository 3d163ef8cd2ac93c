"""One run of `verify`: choose the hours, read them, judge each event, remember, and repair.

An absent event is missing only if every hour in which it could have been uploaded was read whole,
and the export has shown its type since its run began.
"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from xxhash import xxh3_64_hexdigest

from pipeline.display.progress import ExportProgress
from pipeline.verification.event_types import EventTypes
from pipeline.verification.export import Export, Fault
from pipeline.verification.figures import figures_of
from pipeline.verification.matching import Counts, Lot, Matcher, Terms
from pipeline.verification.memory import Recalled, key_of, read_memory, write_memory
from pipeline.verification.scanner import Scanner
from pipeline.verification.timetable import UploadWindow
from pipeline.verification.verdicts import Verdict, Verdicts, are_open
from transforms.core.run_ids import started_at
from transforms.core.upload_hours import HOUR_SECONDS
from transforms.ledger.event_types import noted_types, types_of_untyped
from transforms.ledger.faults import ledger_in, receipts_folder, storage_errors
from transforms.ledger.hours import marked_hours
from transforms.ledger.receipts.files import SENT_EVENTS, list_receipt_files
from transforms.ledger.repair import Repair
from transforms.outcomes.summary import Verification
from transforms.runtime import storage

_OTHER_PROJECT = Fault(
    "The export shows none of this ledger's events, so it may be another project's, or filtered. "
    "Check --export."
)


@dataclass(frozen=True, kw_only=True)
class Request:
    output: str
    run_id: str
    export: Export
    delay: float
    repair: bool
    repair_types: tuple[str, ...]
    processes: int

    @property
    def ledger(self) -> str:
        return ledger_in(self.output)


def verify(request: Request, progress: ExportProgress) -> Verification:
    """Raises UsageError or RunStopped."""
    with storage_errors(request.ledger, "read"):
        inquiry = storage.retrying_vanished(lambda: _Inquiry(request, progress))
    with closing(inquiry):
        found = inquiry.judge()
        with storage_errors(request.ledger, "write to"):
            inquiry.remember()
            if found.repaired:
                inquiry.repair()
        return found


class _Inquiry:
    def __init__(self, request: Request, progress: ExportProgress) -> None:
        self._request, self._export, self._progress = request, request.export, progress
        self._now = started_at(request.run_id)
        self._memory = memory = read_memory(request.ledger)
        listed = list_receipt_files(receipts_folder(request.ledger))
        files = [file for file in listed if file.family in SENT_EVENTS]
        self._matcher = matcher = Matcher(sum(file.length for file in files))
        for number, file in enumerate(files):
            progress.enter("Reading the ledger", number / len(files))
            matcher.add(file, memory.sendings)
        self._lots = lots = matcher.lots
        marked = marked_hours(request.ledger)
        self._windows = [UploadWindow.of(lot.sending, marked, self._now) for lot in lots]
        self._types = EventTypes(
            noted_types(request.ledger),
            types_of_untyped(request.ledger),
            matcher.codes,
            memory.types.setdefault(self._export.name, {}),
        )
        self._types.choose(request.repair_types)
        self._faults: dict[int, Fault | None] = {}
        """For each hour that has been read."""
        self._sought = set(filter(self._must_seek, range(len(lots))))

    def _must_seek(self, number: int) -> bool:
        """A repair reads its hours again, as an event may have reached the export late."""
        request, findings = self._request, self._findings_of(self._lots[number])
        if not are_open(findings).any():
            return False
        if not self._was_read_whole(number):
            return True
        may_be_repaired = (
            are_open(findings) if request.repair_types else findings == Verdict.MISSING
        )
        return request.repair and bool(may_be_repaired.any())

    def _was_read_whole(self, number: int) -> bool:
        """By an earlier run, from the same export."""
        recalled = self._lots[number].recalled
        return recalled is not None and recalled.view == self._view_of(number)

    def judge(self) -> Verification:
        scanner = Scanner(
            self._matcher.exported,
            self._types.note_shown,
            self._matcher.has_keys,
            self._request.processes,
            self._progress,
        )
        with closing(scanner):
            windows, seen = [self._windows[n] for n in self._sought], self._memory.marked_hours_read
            self._read(scanner, (one.own | (one.marked - seen) for one in windows))
            counts = self._match()
            # The hours around a sending's own matter only if something of it is absent.
            self._read(scanner, (self._windows[n].hours for n in self._still_open()))
        seen.update(hour for one in windows for hour in one.marked if hour in self._faults)
        if counts.has_seen_any:
            self._memory.own_exports.add(self._export.name)
        if self._types.name_found(counts.found_codes) or self._still_open():
            counts = self._match()
        faults = {
            hour: fault.cause
            for number in self._still_open()
            if self._doubt_of(number) == Verdict.UNVERIFIED
            for hour, fault in self._faults_of(number).items()
        }
        return figures_of(counts, self._types, faults, self._request.repair)

    def _read(self, scanner: Scanner, wanted: Iterable[set[int]]) -> None:
        hours = sorted(set[int]().union(*wanted) - self._faults.keys())
        self._progress.begin_hours(len(hours))
        for hour, fault in self._export.read(hours, scanner.scan) if hours else ():
            self._faults[hour] = fault
            self._progress.end_hour()

    def _match(self) -> Counts:
        numbers = range(len(self._lots))
        facts = Terms(
            np.array(list(map(self._doubt_of, numbers)), np.uint8),
            np.array([started_at(one.sending.run_id) // HOUR_SECONDS for one in self._lots], int),
            np.array([one.hours.isdisjoint(self._faults) for one in self._windows], bool),
        )
        return self._matcher.judge(facts, self._types, partial(self._progress.enter, "Matching"))

    def _is_own_export(self) -> bool:
        return self._export.is_the_ledgers or self._export.name in self._memory.own_exports

    def _still_open(self) -> list[int]:
        return [n for n in self._sought if are_open(self._findings_of(self._lots[n])).any()]

    def _doubt_of(self, number: int) -> Verdict:
        """MISSING if there is none."""
        if number not in self._sought or self._was_read_whole(number):
            return Verdict.MISSING
        if self._now - self._windows[number].ended < self._request.delay:
            return Verdict.TOO_EARLY
        return Verdict.UNVERIFIED if self._faults_of(number) else Verdict.MISSING

    def _faults_of(self, number: int) -> dict[int, Fault]:
        window, unread = self._windows[number], Fault("It has not been read.")
        found = {
            hour: fault
            for hour in window.own | window.marked | window.edges
            if (fault := self._faults.get(hour, unread))
            and not (fault.may_be_empty and hour in window.edges)
        }
        return found or ({} if self._is_own_export() else dict.fromkeys(window.own, _OTHER_PROJECT))

    def _view_of(self, number: int) -> str:
        editions = list(map(self._export.edition, sorted(self._windows[number].own)))
        return xxh3_64_hexdigest(ascii([self._export.name, self._request.delay, editions]).encode())

    def _findings_of(self, lot: Lot) -> Verdicts:
        return self._matcher.findings[lot.places]

    def remember(self) -> None:
        """Also what a repair will leave of each sending, so that it need not be read again."""
        self._memory.sendings = {}
        for number, lot in enumerate(self._lots):
            findings = self._findings_of(lot)
            view = self._view_of(number) if self._doubt_of(number) == Verdict.MISSING else ""
            for some in (findings, findings[findings > Verdict.CHOSEN])[: 1 + self._request.repair]:
                self._memory.sendings[key_of(lot.sending, len(some))] = Recalled.of(some, view)
        write_memory(self._request.ledger, self._memory)

    def repair(self) -> None:
        repair, by_file = Repair(self._request.ledger, self._request.run_id), defaultdict(list)
        for lot in self._lots:
            by_file[lot.file].append(lot)
        for number, (file, lots) in enumerate(by_file.items()):
            self._progress.enter("Repairing", number / len(by_file))
            are_lost = {lot.sending: self._findings_of(lot) <= Verdict.CHOSEN for lot in lots}
            if any(flags.any() for flags in are_lost.values()):
                parts = file.read_sendings().items()
                repair.forget(file, {one: (receipts, are_lost[one]) for one, receipts in parts})

    def close(self) -> None:
        self._matcher.close()
