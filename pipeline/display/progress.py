"""Progress on standard error: a live display on a terminal, and elsewhere a line now and then."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from rich.console import Console, Group
from rich.live import Live as LiveDisplay
from rich.progress_bar import ProgressBar
from rich.text import Text

from pipeline.display.terminal import duration, printable, say
from transforms.runtime.progress import Progress

LINE_SECONDS = 15.0
_LOOK_SECONDS = 0.5


@contextlib.contextmanager
def showing_progress(totals: Progress | None, verb: str) -> Iterator[None]:
    """`totals` is None when the workers are in other processes."""
    started, done = time.monotonic(), threading.Event()

    def status() -> list[str]:
        elapsed = time.monotonic() - started
        if totals is None:
            return [f"Running for {duration(elapsed)}. The runner's metrics show its progress."]
        return status_lines(totals, verb, elapsed)

    def display() -> Group:
        share = fraction_done(totals) if totals else None
        bar = ProgressBar(None if share is None else 1, share or 0, width=60)
        return Group(bar, Text(""), *map(Text, status()))

    def print_lines() -> None:
        due, has_shown_trouble = started + LINE_SECONDS, False
        while not done.wait(_LOOK_SECONDS):
            is_first_trouble = bool(totals and totals.trouble) and not has_shown_trouble
            if is_first_trouble or time.monotonic() >= due:
                due = time.monotonic() + LINE_SECONDS
                has_shown_trouble |= is_first_trouble
                say(", ".join(status()), to=sys.stderr)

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


def fraction_done(totals: Progress) -> float | None:
    """The share of the input that is read, times the share of its events that has ended."""
    if not totals.bytes_planned:
        return None
    ended = totals.delivered + totals.already_sent + totals.undelivered
    share_ended = ended / totals.events_mapped if totals.events_mapped else 1
    return min(1, totals.bytes_read / totals.bytes_planned * share_ended)


def status_lines(totals: Progress, verb: str, elapsed: float) -> list[str]:
    share = fraction_done(totals)
    of_input = (
        f" ({totals.bytes_read / totals.bytes_planned:.0%} of input)"
        if totals.bytes_planned
        else ""
    )
    left = f"about {duration(elapsed * (1 - share) / share)} left" if share else "time left unknown"
    return [
        f"{totals.rows_read:,} rows read{of_input}",
        f"{totals.delivered:,} {verb} at {totals.delivered / max(elapsed, 0.001):,.0f}/s, {left}",
        f"{totals.already_sent:,} already sent, {totals.dead_letters:,} dead letters, "
        f"{totals.ids_waiting:,} ids waiting on throttles",
        *([f"retrying after: {printable(totals.trouble)}"] if totals.trouble else []),
    ]
