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
from pipeline.stored.runs import runs_in
from pipeline.verification.event_types import EventTypes
from pipeline.verification.export import Export, Fault
from pipeline.verification.figures import figures_of
from pipeline.verification.matching import Counts, Lot, Matcher, Terms
from pipeline.verification.memory import Recalled, key_of, read_memory, write_memory
from pipeline.verification.scanner import Scanner
from pipeline.verification.timetable import Timetable
from pipeline.verification.verdicts import Verdict, Verdicts, are_open
from transforms.core.run_ids import started_at
from transforms.core.upload_hours import HOUR_SECONDS
from transforms.ledger.event_types import noted_types
from transforms.ledger.faults import storage_errors
from transforms.ledger.ledger import receipts_folder
from transforms.ledger.receipts.files import SENT_EVENTS, list_receipt_files
from transforms.ledger.repair import Repair
from transforms.outcomes.summary import Verification
from transforms.runtime import storage

_OTHER_PROJECT = Fault(
    "The export shows none of this ledger's events, so it may be another project's, or filtered. "
    "Check --export."
)
_NO_SUMMARIES = Fault(
    "The first release's receipts do not say when they were sent, and not all of its runs' "
    "summaries are there. Restore those to OUTPUT/runs."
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
        return storage.join(self.output, "ledger")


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
        sizes = {lot.sending: len(self._verdicts_of(lot)) for lot in lots}
        timetable = Timetable(request.ledger, runs_in(request.output), sizes, self._now)
        self._windows = [timetable.window(lot.sending) for lot in lots]
        self._learn_types(timetable)
        self._faults: dict[int, Fault | None] = {}
        """For each hour that has been read."""
        self._sought = set(filter(self._must_seek, range(len(lots))))

    def _learn_types(self, timetable: Timetable) -> None:
        """Receipts of versions 1 and 2 have only their runs' summaries to name their types."""
        old = [lot for lot in self._lots if not lot.file.family.has_details]
        newest = max((lot.sending.run_id for lot in old), default="")
        first = [one for run_id, one in timetable.summaries.items() if run_id <= newest]
        receipts = sum(len(self._verdicts_of(lot)) for lot in old)
        self._has_first_summaries = sum(one.delivered for one in first) >= receipts
        earlier = (one for one in timetable.summaries.values() if one.upload_hours is None)
        self._types = EventTypes(
            noted_types(self._request.ledger).union(*(one.events_by_type for one in earlier)),
            set[str]().union(*(one.events_by_type for one in first)),
            self._matcher.codes,
            self._memory.types.setdefault(self._export.name, {}),
        )
        self._types.choose(self._request.repair_types)

    def _must_seek(self, number: int) -> bool:
        """A repair reads its hours again, as an event may have reached the export late."""
        request, verdicts = self._request, self._verdicts_of(self._lots[number])
        if not are_open(verdicts).any():
            return False
        if not self._was_read_whole(number):
            return True
        may_be_repaired = (
            are_open(verdicts) if request.repair_types else verdicts == Verdict.MISSING
        )
        return request.repair and bool(may_be_repaired.any())

    def _was_read_whole(self, number: int) -> bool:
        """By an earlier run, from the same export."""
        recalled = self._lots[number].recalled
        return recalled is not None and recalled.view == self._view_of(number)

    def judge(self) -> Verification:
        scanner = Scanner(
            self._matcher.shown,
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
        terms = Terms(
            np.array(list(map(self._doubt_of, numbers)), np.uint8),
            np.array([started_at(one.sending.run_id) // HOUR_SECONDS for one in self._lots], int),
            np.array([one.hours.isdisjoint(self._faults) for one in self._windows], bool),
        )
        return self._matcher.judge(terms, self._types, partial(self._progress.enter, "Matching"))

    def _is_own_export(self) -> bool:
        return self._export.is_the_ledgers or self._export.name in self._memory.own_exports

    def _still_open(self) -> list[int]:
        return [n for n in self._sought if are_open(self._verdicts_of(self._lots[n])).any()]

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
        if not (self._lots[number].file.family.has_details or self._has_first_summaries):
            return dict.fromkeys(window.own, _NO_SUMMARIES)
        return found or ({} if self._is_own_export() else dict.fromkeys(window.own, _OTHER_PROJECT))

    def _view_of(self, number: int) -> str:
        editions = list(map(self._export.edition, sorted(self._windows[number].own)))
        return xxh3_64_hexdigest(ascii([self._export.name, self._request.delay, editions]).encode())

    def _verdicts_of(self, lot: Lot) -> Verdicts:
        return self._matcher.verdicts[lot.places]

    def remember(self) -> None:
        """Also what a repair will leave of each sending, so that it need not be read again."""
        self._memory.sendings = {}
        for number, lot in enumerate(self._lots):
            verdicts = self._verdicts_of(lot)
            view = self._view_of(number) if self._doubt_of(number) == Verdict.MISSING else ""
            for some in (verdicts, verdicts[verdicts > Verdict.CHOSEN])[: 1 + self._request.repair]:
                self._memory.sendings[key_of(lot.sending, len(some))] = Recalled.of(some, view)
        write_memory(self._request.ledger, self._memory)

    def repair(self) -> None:
        repair, by_file = Repair(self._request.ledger, self._request.run_id), defaultdict(list)
        for lot in self._lots:
            by_file[lot.file].append(lot)
        for number, (file, lots) in enumerate(by_file.items()):
            self._progress.enter("Repairing", number / len(by_file))
            are_lost = {lot.sending: self._verdicts_of(lot) <= Verdict.CHOSEN for lot in lots}
            if any(flags.any() for flags in are_lost.values()):
                parts = file.read_sendings().items()
                repair.forget(file, {one: (receipts, are_lost[one]) for one, receipts in parts})

    def close(self) -> None:
        self._matcher.close()
