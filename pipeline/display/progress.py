"""Progress on standard error: a live display on a terminal, and elsewhere a line now and then."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rich.console import Console, Group
from rich.live import Live as LiveDisplay
from rich.progress_bar import ProgressBar
from rich.text import Text

from ampfill.pipeline.display.terminal import counted, duration, printable, say
from ampfill.transforms.runtime.context import Progress

LINE_SECONDS = 15.0
_LOOK_SECONDS = 0.5


class ProgressView(NamedTuple):
    share: float | None
    lines: list[str]
    is_trouble: bool = False


@dataclass
class ExportProgress:
    """How far `verify` is.

    It reads one hour of the API at a time, and all hours of a bucket at once.
    """

    events: int = 0
    bytes_read: float = 0
    bytes_planned: int = 0
    hours_at_hand: int = 0
    """How many hours the planned bytes belong to."""
    _step: str = "Reading the ledger"
    _share: float | None = 0
    _hours: int = 0
    _hours_read: int = 0

    def enter(self, step: str, share: float) -> None:
        self._step, self._share = step, share

    def begin_hours(self, count: int) -> None:
        self._hours, self._hours_read, self._share = count, 0, None

    def end_hour(self) -> None:
        self._hours_read, self.hours_at_hand = self._hours_read + 1, 0

    def status(self, elapsed: float) -> ProgressView:
        if self._share is not None:
            return ProgressView(self._share, [f"{self._step}: {self._share:.0%}"])
        at_hand = self.hours_at_hand * self.bytes_read / max(self.bytes_planned, 1)
        share = min(1, (self._hours_read + at_hand) / max(self._hours, 1))
        lines = [f"Reading {counted(self._hours, 'hour')} of the export: {share:.0%}"]
        return ProgressView(share, [*lines, f"{self.events:,} events in {duration(elapsed)}"])


def run_status(totals: Progress | None, verb: str, elapsed: float) -> ProgressView:
    """Describe a run's progress. `totals` is None when the workers are in other processes."""
    if totals is None:
        line = f"Running for {duration(elapsed)}. The runner's metrics show its progress."
        return ProgressView(None, [line])
    if totals.sending_since is None:
        return _while_reading(totals, elapsed)
    return _while_sending(totals, verb, time.monotonic() - totals.sending_since)


@contextlib.contextmanager
def showing(status_after: Callable[[float], ProgressView]) -> Iterator[None]:
    """Show a status while the block lasts. `status_after` is given the seconds so far."""
    started, done = time.monotonic(), threading.Event()

    def display() -> Group:
        share, lines, _ = status_after(time.monotonic() - started)
        bar = ProgressBar(None if share is None else 1, share or 0, width=60)
        return Group(bar, Text(""), *map(Text, lines))

    def print_lines() -> None:
        due, has_shown_trouble = started + LINE_SECONDS, False
        while not done.wait(_LOOK_SECONDS):
            status = status_after(time.monotonic() - started)
            if (status.is_trouble and not has_shown_trouble) or time.monotonic() >= due:
                due = time.monotonic() + LINE_SECONDS
                has_shown_trouble |= status.is_trouble
                say(", ".join(status.lines), to=sys.stderr)

    if sys.stderr.isatty():
        console = Console(stderr=True)
        with LiveDisplay(
            get_renderable=display, console=console, transient=True, refresh_per_second=2
        ):
            yield
        return
    threading.Thread(target=print_lines, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _while_reading(totals: Progress, elapsed: float) -> ProgressView:
    share = min(1, totals.bytes_read / totals.bytes_planned) if totals.bytes_planned else None
    of_input = "" if share is None else f" ({share:.0%} of input)"
    left = "looking for repeats" if share == 1 else _time_left(share, elapsed)
    lines = [
        f"Step 1 of 2: {totals.rows_read:,} rows read{of_input}, {left}",
        f"{totals.dead_letters:,} dead letters, nothing sent yet",
    ]
    return ProgressView(share, lines)


def _while_sending(totals: Progress, verb: str, elapsed: float) -> ProgressView:
    share = min(1, (totals.delivered + totals.undelivered) / max(totals.events_to_send, 1))
    rate = totals.delivered / max(elapsed, 0.001)
    lines = [
        f"Step 2 of 2: {totals.delivered:,} of {totals.events_to_send:,} {verb} at {rate:,.0f}/s, "
        + _time_left(share, elapsed),
        f"{totals.dead_letters:,} dead letters, {totals.ids_waiting:,} ids waiting on throttles",
        *([f"retrying after: {printable(totals.trouble)}"] if totals.trouble else []),
    ]
    return ProgressView(share, lines, bool(totals.trouble))


def _time_left(share: float | None, elapsed: float) -> str:
    return f"about {duration(elapsed * (1 - share) / share)} left" if share else "time left unknown"
