"""When a ledger's events were sent, and so where and when the export can show them."""

from pipeline.stored.runs import StoredRun
from pipeline.verification.matching import Shown
from transforms.core.receipt import IDENTIFY_CODE, type_code
from transforms.core.run_ids import started_at
from transforms.ledger.hours import HOUR_SECONDS
from transforms.ledger.receipts.files import Family, ReceiptFile

_CLOCK_ERROR_SECONDS = 300


class Sendings:
    def __init__(self, runs: list[StoredRun], noted: set[int], files: list[ReceiptFile]) -> None:
        self._summaries = {
            run.run_id: run.summary
            for run in runs
            if run.summary and run.summary.command in ("send", "replay")
        }
        self._noted = noted
        self._old_files = [file for file in files if file.family is Family.FIRST_RELEASE]

    def hours(self, now: float) -> set[int]:
        """An upload's time can trail its request, and two clocks can differ."""
        hours = set(self._noted)
        for run_id, summary in self._summaries.items():
            if summary.requests_by_status:
                first = started_at(run_id) - _CLOCK_ERROR_SECONDS
                hours.update(range(_hour(first), _hour(self.ended_at(run_id)) + 1))
        last = _hour(now + _CLOCK_ERROR_SECONDS)
        return {one for hour in hours for one in (hour, hour + 1) if one <= last}

    def ended_at(self, run_id: str) -> float:
        started = started_at(run_id)
        if summary := self._summaries.get(run_id):
            return started + summary.seconds
        # It was killed, or is still going: it may have sent in any of the hours that followed.
        hour = min((one for one in self._noted if one >= _hour(started)), default=_hour(started))
        while hour + 1 in self._noted:
            hour += 1
        return (hour + 1) * HOUR_SECONDS

    def shown_types(self, file: ReceiptFile, shown: Shown) -> list[int]:
        """A type that the export has not shown since a run may have been blocked before it."""
        since = _hour(started_at(file.run_id))
        codes = [code for code, hour in shown.last_hour_of_type.items() if hour >= since]
        if file.family is not Family.FIRST_RELEASE:
            return codes
        # Version 1 receipts do not say their type or hour. The summaries must vouch for them all.
        newest = max(one.run_id for one in self._old_files)
        old = [summary for run_id, summary in self._summaries.items() if run_id <= newest]
        types = {type_code(name) for summary in old for name in summary.events_by_type}
        is_covered = sum(one.delivered for one in old) >= sum(f.length for f in self._old_files)
        return codes if is_covered and types <= set(codes) - {IDENTIFY_CODE} else []


def _hour(epoch_seconds: float) -> int:
    return int(epoch_seconds // HOUR_SECONDS)
