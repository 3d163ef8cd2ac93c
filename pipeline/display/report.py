"""report.html: one file, with no scripts and no outside resources."""

import re
from collections import defaultdict
from functools import cache
from importlib import resources
from typing import NamedTuple

import jinja2
from markupsafe import Markup, escape

from pipeline.display import chart
from pipeline.display.advice import REPAIR_REMINDER, Invocation, next_step
from pipeline.display.terminal import duration, money, printable
from transforms.core.doubts import MEANINGS, OUTCOMES, Outcome
from transforms.core.upload_hours import spans_text
from transforms.outcomes.meanings import REASONS
from transforms.outcomes.summary import InputCounts, Summary, Verification

FILE_NAME = "report.html"
MIME_TYPE = "text/html; charset=utf-8"


class Fate(NamedTuple):
    kind: str
    label: str
    events: int


def row_fates(summary: Summary, of_input: InputCounts | None = None) -> list[Fate]:
    """Where the rows went. Those that nothing went to are left out, but for the first."""
    if found := summary.verify:
        others = [
            Fate("dead", "missing", found.missing),
            Fate("unsent", "unverified", found.unverified),
            Fate("already", "too early to tell", found.too_early),
            Fate(
                "filtered",
                "not shown by the export: identifies, or types that it lacks altogether",
                found.not_shown,
            ),
        ]
        return [Fate("delivered", "found", found.found), *(one for one in others if one.events)]
    counts = of_input or summary
    first, *others = [
        Fate("delivered", "would be sent" if summary.profile else "delivered", counts.delivered),
        Fate("already", "already sent", counts.already_sent),
        Fate("merged", "merged with another row", counts.merged),
        Fate("filtered", "filtered on purpose", counts.filtered - counts.merged),
        Fate("dead", "dead letters", counts.dead_letters),
        Fate(
            "unsent",
            "waiting for an answer" if summary.questions else "left for a rerun",
            0 if of_input else summary.unsent,
        ),
    ]
    return [first, *(fate for fate in others if fate.events)]


def warnings_by_outcome(summary: Summary) -> dict[str, dict[str, int]]:
    """By heading. Accepted doubts, and kinds that are not known, are among the notes."""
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


def upload_hours(summary: Summary) -> str:
    """Empty unless it sent to Amplitude."""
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
        resources.files("pipeline.display").joinpath("report.html").read_text("utf-8")
    )


def render_report(summary: Summary, run: Invocation | None) -> bytes:
    """With no `run`, as when a report is made again later, it names no next step."""
    page = _template().render(
        s=summary,
        inputs=list(map(run.shortened, summary.inputs)) if run else summary.inputs,
        fates=row_fates(summary),
        by_input={name: row_fates(summary, one) for name, one in summary.by_input.items()},
        chart=chart.chart_of(summary.events_by_day),
        width=chart.WIDTH,
        height=chart.HEIGHT,
        time_to_send=summary.profile and time_to_send(summary),
        reasons=REASONS,
        warnings=warnings_by_outcome(summary),
        meanings=MEANINGS,
        step=run and next_step(summary, run),
        upload_hours=upload_hours(summary),
        unread=hours_by_cause(summary.verify) if summary.verify else {},
        reminder=REPAIR_REMINDER,
    )
    return page.encode(errors="backslashreplace")


def _as_lines(text: str) -> Markup:
    return Markup("\n").join(map(printable, text.split("\n")))


def _with_whole_flags(message: str) -> Markup:
    """A browser would break a line after a flag's hyphens."""
    parts = re.split(r"(--[a-z_]+)", printable(message))
    return _alternating(parts, Markup('<span class="whole">{}</span>'))


def _with_code(advice: str) -> Markup:
    """Our own advice, with its `backticks` as code."""
    return _alternating(printable(advice).split("`"), Markup("<code>{}</code>"))


def _alternating(parts: list[str], element: Markup) -> Markup:
    return Markup("").join(
        element.format(part) if index % 2 else escape(part) for index, part in enumerate(parts)
    )
