"""The hours in which a sending's events could have been uploaded."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from pipeline.stored.runs import StoredRun
from transforms.core.run_ids import started_at
from transforms.core.upload_hours import HOUR_SECONDS, hours_between, upload_hours
from transforms.ledger.hours import marked_hours
from transforms.ledger.ledger import history_in
from transforms.ledger.receipts.sendings import Sending
from transforms.outcomes.summary import Summary

_CLOCK_ERROR_SECONDS = 300
_DEDUPLICATED_HOURS = 7 * 24


class Window(NamedTuple):
    own: set[int]
    """The hours of its own requests."""
    marked: set[int]
    """Those in which another run may have delivered its events first, and got no receipts."""
    edges: set[int]
    """Those that it reaches only if two clocks differ. They may well have no events."""
    beyond: set[int]
    """Worth a look, although an event is not expected there."""
    ended: float

    @property
    def hours(self) -> set[int]:
        return self.own | self.marked | self.edges | self.beyond


class Timetable:
    def __init__(
        self, ledger: str, runs: list[StoredRun], sizes: dict[Sending, int], now: float
    ) -> None:
        self._now = now
        self.summaries = {
            run.run_id: run.summary
            for run in runs
            if run.summary and run.summary.command in ("send", "replay")
        }
        marked, self._noted = marked_hours(ledger)
        history = history_in(ledger, "-").earlier().readings if self._noted else []
        self._undated = self._in_doubt(sizes, {reading.run_id for reading in history})
        self._marked = marked | self._undated

    def window(self, sending: Sending) -> Window:
        first, last = sending.stretch or self._span_of(sending.run_id)
        own = set(upload_hours(first, last)) if sending.stretch else self._hours_of(sending.run_id)
        hours = hours_between(first - _CLOCK_ERROR_SECONDS, last + _CLOCK_ERROR_SECONDS)
        oldest = hours[0] - _DEDUPLICATED_HOURS
        marked = {hour for hour in self._marked if oldest <= hour <= hours[-1]}
        if not sending.stretch:  # Its file may have been merged with those of any earlier run.
            marked |= {hour for hour in self._undated if hour <= hours[-1]}
            last = min(last, self._now)
        edges, beyond = {hours[0], hours[-1]}, {int(last // HOUR_SECONDS) + 1}
        present = int(self._now // HOUR_SECONDS)
        parts = own, marked - own, edges - marked - own, beyond - edges - marked - own
        own, marked, edges, beyond = ({one for one in part if one <= present} for part in parts)
        return Window(own, marked, edges, beyond, last)

    # The rest is for receipts of versions 1 and 2, which say only what run wrote their file.

    def _in_doubt(self, sizes: dict[Sending, int], others: Iterable[str]) -> set[int]:
        """The hours of runs that were cut off, or whose receipts are no longer in their files."""
        undated, dated = Counter[str](), set[str]()
        for sending, size in sizes.items():
            undated[sending.run_id] += 0 if sending.stretch else size
            dated.update([sending.run_id] if sending.stretch else [])
        plain, doubtful = set[int](), set[int]()
        for run_id in {*undated, *others, *self.summaries} - dated:
            summary = self.summaries.get(run_id)
            if summary is None:
                doubtful |= self._hours_of(run_id) & self._noted
            elif summary.upload_hours is None and summary.requests_by_status:
                is_plain = _is_all_there(summary, undated[run_id])
                (plain if is_plain else doubtful).update(self._hours_of(run_id))
        return doubtful | (self._noted - plain)

    def _hours_of(self, run_id: str) -> set[int]:
        first, last = self._span_of(run_id)
        hours = set(upload_hours(first, last))
        # It may have read its input for hours before its first request.
        start = min(hours & self._noted, default=min(hours))
        return {hour for hour in hours if hour >= start}

    def _span_of(self, run_id: str) -> tuple[float, float]:
        started = started_at(run_id)
        if summary := self.summaries.get(run_id):
            return started, started + summary.seconds
        # It was killed: it may have sent in any of the hours that followed.
        hour = int(started // HOUR_SECONDS)
        hour = min((one for one in self._noted if one >= hour), default=hour)
        while hour + 1 in self._noted:
            hour += 1
        # Short of the hour's end, as it would have marked the next if it had reached that.
        return started, (hour + 1) * HOUR_SECONDS - 2 * _CLOCK_ERROR_SECONDS


def _is_all_there(summary: Summary, receipts: int) -> bool:
    """Whether each event that the run may have delivered has a receipt in a file of its own."""
    profiles = summary.profiles.new + summary.profiles.changed if summary.profiles else 0
    is_clear = not (summary.stop_reason or "server_error" in summary.dead_letters_by_reason)
    return is_clear and receipts >= summary.delivered - profiles
