"""The lines that end `verify` on the terminal."""

from collections.abc import Iterator

from pipeline.display.advice import REPAIR_REMINDER, Invocation, next_step
from pipeline.display.report import FILE_NAME as REPORT_NAME
from pipeline.display.report import hours_by_cause, row_fates
from transforms.core.names import listed
from transforms.outcomes.summary import Summary, Verification

_MOST_SHOWN = 10


def verification_lines(summary: Summary, run: Invocation) -> Iterator[str]:
    assert summary.verify
    found = summary.verify
    yield from ("", *(f"{fate.events:>13,}  {fate.label}" for fate in row_fates(summary)))
    if found.duplicated:
        yield f"{found.duplicated:>13,}  of those found are there more than once"
    for title, lines in (
        ("By the events' day:", list(_faulty_days(found))),
        ("Upload hours (UTC) that could not be read whole:", list(_unread_hours(found))),
        ("Types that were sent, and that the export has not shown since:", list(_types(found))),
    ):
        yield from ("", title, *lines) if lines else ()
    yield from ("", f"Report: {run.path(REPORT_NAME)}")
    if "repair" in run.flags or found.missing or found.types_not_shown:
        yield REPAIR_REMINDER
    why, command = next_step(summary, run)
    yield from (why, f"  {command}") if command else [why]


def _faulty_days(found: Verification) -> Iterator[str]:
    faulty = [(day, one) for day, one in found.by_day.items() if one.missing or one.duplicated]
    for day, one in faulty[:_MOST_SHOWN]:
        counts = f"{one.found:,} found, {one.missing:,} missing, {one.duplicated:,} duplicated"
        yield f"  {day}: {counts}"


def _unread_hours(found: Verification) -> Iterator[str]:
    causes = list(hours_by_cause(found).items())
    for cause, spans in causes[:_MOST_SHOWN]:
        yield from (f"  {listed(spans)}", f"    {cause}")
    yield from ["  The report has the others."] if causes[_MOST_SHOWN:] else ()


def _types(found: Verification) -> Iterator[str]:
    types = list(found.types_not_shown.items())
    for name, one in types[: 5 * _MOST_SHOWN]:
        yield f"{one.events:>13,}  {name[:200]}" + f" ({one.repaired:,} repaired)" * bool(
            one.repaired
        )
        if one.shares_code_with:
            yield (
                f"{'':15}A receipt cannot tell it from {listed(one.shares_code_with)}. Their "
                "absent events are counted and repaired together, once each type is shown or named."
            )
    yield from ["  The report has the others."] if types[5 * _MOST_SHOWN :] else ()
