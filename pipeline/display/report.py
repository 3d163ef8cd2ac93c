"""report.html: one file, with no scripts and no outside resources."""

import math
import re
import statistics
from collections import defaultdict
from datetime import date, timedelta
from functools import cache
from importlib import resources
from itertools import pairwise
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape

from ampfill.pipeline.display.advice import REPAIR_REMINDER, Invocation, next_step
from ampfill.pipeline.display.terminal import counted, duration, money, printable
from ampfill.transforms.core.clock import spans_text
from ampfill.transforms.core.doubts import MEANINGS, OUTCOMES, REASONS, Outcome
from ampfill.transforms.results.summary import InputCounts, Summary, Verification

WIDTH = 900
HEIGHT = 180
_MOST_BARS = 450
_SPIKE_FACTOR = 3
_SPIKE_FEWEST_EVENTS = 20
_NEIGHBOURS = 7
_TICKS = 6


class Bar(NamedTuple):
    label: str
    events: int
    kind: str
    """`usual`, `gap` or `spike`."""
    x: float
    width: float
    height: float


class Chart(NamedTuple):
    bars: list[Bar]
    days_per_bar: int
    top: int
    ticks: list[tuple[float, str]]
    gaps: list[str]
    spikes: list[str]


def chart_of(events_by_day: dict[str, int]) -> Chart | None:
    by_day = {date.fromisoformat(day): n for day, n in events_by_day.items() if day[0].isdigit()}
    if not by_day:
        return None
    first, span = min(by_day), (max(by_day) - min(by_day)).days + 1
    step = math.ceil(span / _MOST_BARS)
    bins: list[list[date]] = [[] for _ in range(math.ceil(span / step))]
    for day in by_day:
        bins[(day - first).days // step].append(day)
    # Gaps and spikes are found day by day, so that a bar of several days cannot hide one.
    days, spikes = sorted(by_day), _spikes(by_day)
    gaps = [(a + timedelta(1), b - timedelta(1)) for a, b in pairwise(days) if (b - a).days > 1]

    counts = [sum(by_day[day] for day in held) for held in bins]
    top, width = max(counts), WIDTH / max(len(bins), 12)
    bars = []
    for index, (held, count) in enumerate(zip(bins, counts, strict=True)):
        has_gap = len(held) < min(step, span - index * step)
        kind = "spike" if spikes.intersection(held) else "gap" if has_gap else "usual"
        label = str(first + timedelta(index * step))
        bars.append(Bar(label, count, kind, index * width, width, HEIGHT * count / top))
    ticks = [(bar.x, bar.label) for bar in bars[:: math.ceil(WIDTH / _TICKS / width)]]
    gap_names = [str(start) if start == end else f"{start} to {end}" for start, end in gaps]
    return Chart(
        bars, step, top, ticks, gap_names, [f"{day} ({by_day[day]:,})" for day in sorted(spikes)]
    )


def _spikes(by_day: dict[date, int]) -> set[date]:
    """Find the days that are far above those around them. Steady growth is no spike."""
    days = sorted(by_day)
    spikes = set()
    for index, day in enumerate(days):
        around = (
            days[max(index - _NEIGHBOURS, 0) : index] + days[index + 1 : index + 1 + _NEIGHBOURS]
        )
        usual = statistics.median(by_day[other] for other in around) if around[1:] else math.inf
        if by_day[day] >= max(_SPIKE_FACTOR * usual, _SPIKE_FEWEST_EVENTS):
            spikes.add(day)
    return spikes


REPORT_NAME = "report.html"
REPORT_TYPE = "text/html; charset=utf-8"


class Share(NamedTuple):
    kind: str
    label: str
    events: int


def row_shares(summary: Summary, of_input: InputCounts | None = None) -> list[Share]:
    """Say where the rows went. An outcome with no rows is left out, unless it is the first."""
    if found := summary.verify:
        others = [
            Share("dead", "missing", found.missing),
            Share("unsent", "unverified", found.unverified),
            Share("already", "too early to tell", found.too_early),
            Share(
                "filtered",
                "not shown by the export: identifies, or types that it lacks altogether",
                found.not_shown,
            ),
        ]
        return [Share("delivered", "found", found.found), *(one for one in others if one.events)]
    counts = of_input or summary
    first, *others = [
        Share("delivered", "would be sent" if summary.profile else "delivered", counts.delivered),
        Share("already", "already sent", counts.already_sent),
        Share("merged", "merged with another row", counts.merged),
        Share("filtered", "filtered on purpose", counts.filtered - counts.merged),
        Share("dead", "dead letters", counts.dead_letters),
        Share(
            "unsent",
            "waiting for an answer" if summary.questions else "left for a rerun",
            0 if of_input else summary.unsent,
        ),
    ]
    return [first, *(fate for fate in others if fate.events)]


def warnings_by_outcome(summary: Summary) -> dict[str, dict[str, int]]:
    """Sort the counts of warnings under their headings.

    Accepted and unknown kinds are among the notes.
    """
    found: dict[str, dict[str, int]] = {"Mended": {}, "Notes": {}}
    for kind, count in summary.warnings_by_kind.items():
        found["Mended" if OUTCOMES.get(kind) is Outcome.MENDED else "Notes"][kind] = count
    return {title: counts for title, counts in found.items() if counts}


def time_to_send(summary: Summary) -> str:
    assert summary.profile
    profile = summary.profile
    is_cut = (profile.estimated_rows or 0) > summary.rows_read
    what = f"all of about {profile.estimated_rows:,} rows" if is_cut else "these events"
    return (
        f"Sending {what} should take about {duration(profile.estimated_seconds)}, limited by "
        f"{profile.limited_by}."
    )


def describe_bill(summary: Summary) -> str:
    if summary.billed_events is None or not summary.delivered:
        return ""
    events = counted(summary.billed_events, "billed event")
    users = counted(summary.tracked_users or 0, "tracked user")
    return (
        f"Bill for the month of the upload: {events} and {users}. That is an upper bound, as "
        "some of those users are active anyway."
    )


def describe_unconfirmed(summary: Summary) -> str:
    """Say how many events may have arrived although they do not count as delivered, and when."""
    if not summary.may_have_arrived:
        return ""
    hours = describe_upload_hours(summary)
    when = f", in these hours (UTC): {hours}" if hours else ""
    return (
        f"Up to {summary.may_have_arrived:,} more events may have arrived, as their requests got "
        f"no clear answer{when}. Send them again within 7 days, so that repeats are dropped."
    )


def describe_upload_hours(summary: Summary) -> str:
    """Describe the hours in which a run uploaded to Amplitude. The gateway has none."""
    is_amplitude = summary.destination != "gateway"
    return ", ".join(spans_text(summary.upload_hours or ())) if is_amplitude else ""


def hours_by_cause(found: Verification) -> dict[str, list[str]]:
    """The spans of upload hours that could not be read."""
    hours = defaultdict(list)
    for hour, cause in found.unverified_hours.items():
        hours[cause].append(hour)
    return {cause: spans_text(some) for cause, some in hours.items()}


@cache
def _template() -> jinja2.Template:
    pages = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    pages.filters.update(
        number="{:,}".format,
        duration=duration,
        money=money,
        with_code=_with_code,
        with_whole_flags=_with_whole_flags,
        as_lines=_as_lines,
    )
    return pages.from_string(
        resources.files(__package__).joinpath("report.html").read_text("utf-8")
    )


def render_report(summary: Summary, run: Invocation | None) -> bytes:
    """Render the report.

    With no `run`, as when a report is made again later, it names no next step.
    """
    page = _template().render(
        s=summary,
        inputs=list(map(run.shortened, summary.inputs)) if run else summary.inputs,
        fates=row_shares(summary),
        by_input={name: row_shares(summary, one) for name, one in summary.by_input.items()},
        chart=chart_of(summary.events_by_day),
        width=WIDTH,
        height=HEIGHT,
        time_to_send=summary.profile and time_to_send(summary),
        reasons=REASONS,
        warnings=warnings_by_outcome(summary),
        meanings=MEANINGS,
        step=run and next_step(summary, run),
        bill=describe_bill(summary),
        unconfirmed=describe_unconfirmed(summary),
        upload_hours=describe_upload_hours(summary),
        unread=hours_by_cause(summary.verify) if summary.verify else {},
        reminder=REPAIR_REMINDER,
    )
    return page.encode(errors="backslashreplace")


def _as_lines(text: str) -> Markup:
    return Markup("\n").join(map(printable, text.split("\n")))


def _with_whole_flags(message: str) -> Markup:
    """Keep each flag on one line, as a browser would break it after its hyphens."""
    parts = re.split(r"(--[a-z_]+)", printable(message))
    return _alternating(parts, Markup('<span class="whole">{}</span>'))


def _with_code(advice: str) -> Markup:
    """Show the `backticks` of our own advice as code."""
    return _alternating(printable(advice).split("`"), Markup("<code>{}</code>"))


def _alternating(parts: list[str], element: Markup) -> Markup:
    return Markup("").join(
        element.format(part) if index % 2 else escape(part) for index, part in enumerate(parts)
    )
