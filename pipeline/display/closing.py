"""The few lines that end a run on the terminal."""

from collections.abc import Iterator

from ampfill.pipeline.display.advice import REPAIR_REMINDER, Invocation, next_step
from ampfill.pipeline.display.report import REPORT_NAME as REPORT_NAME
from ampfill.pipeline.display.report import (
    describe_bill,
    describe_unconfirmed,
    describe_upload_hours,
    hours_by_cause,
    row_shares,
    time_to_send,
    warnings_by_outcome,
)
from ampfill.pipeline.display.terminal import counted, duration, money
from ampfill.transforms.core import dead_letters
from ampfill.transforms.core.doubts import MEANINGS
from ampfill.transforms.core.names import listed
from ampfill.transforms.results.summary import InputCounts, Summary, Verification
from ampfill.transforms.results.transform import EVENTS_FOLDER

_TYPES_SHOWN = 5


def closing_lines(summary: Summary, run: Invocation, with_next_step: bool = True) -> list[str]:
    outcome = "Stopped after" if summary.stop_reason else "Finished in"
    lines = ["", f"{outcome} {duration(summary.seconds)}. {_reading(summary)}"]
    lines += [f"{fate.events:>13,}  {fate.label}" for fate in row_shares(summary)]
    if summary.suppressed:
        lines += [f"{summary.suppressed:>13,}  of those filtered have a suppressed id"]
    lines += filter(None, [describe_unconfirmed(summary)])
    if counts := summary.profiles:
        lines += [
            f"Profiles: {counts.new:,} new, {counts.changed:,} changed, "
            f"{counts.unchanged:,} unchanged"
        ]
    if summary.by_input:
        lines += ["", *(_input_line(summary, *pair) for pair in summary.by_input.items())]
    if summary.profile and summary.delivered:
        lines += ["", *_profile(summary)]
    lines += filter(None, [describe_bill(summary)])
    if summary.revenue:
        lines += [f"Revenue that these events book: {money(summary.revenue)}"]
    if summary.dead_letters:
        lines += ["", f"Dead letters, in {run.path(dead_letters.FOLDER)}:"]
    for reason, count in summary.dead_letters_by_reason.items():
        example = summary.dead_letter_examples[reason][0]
        lines += [f"{count:>13,}  {reason}, as at {example.source.rpartition('/')[2]}"]
        lines += [f"{'':15}{example.message}"]
    for title, counts_by_kind in warnings_by_outcome(summary).items():
        lines += ["", f"{title}:", *_warning_lines(summary, counts_by_kind)]
    lines += question_lines(summary)
    lines.append("")
    if summary.times_taken_as_utc:
        lines.append(
            f"{summary.times_taken_as_utc:,} times named no zone, and were taken as UTC. If they "
            "are local times, pass --timezone."
        )
    if summary.unused_columns:
        lines.append(f"Columns that no rule used: {listed(summary.unused_columns)}")
    if summary.profile and summary.delivered:
        lines.append(f"Events: {run.path(EVENTS_FOLDER)}")
    if hours := describe_upload_hours(summary):
        lines.append(f"Upload hours (UTC), should you need to undo this import: {hours}")
    lines.append(f"Report: {run.path(REPORT_NAME)}")
    if with_next_step:
        why, command = next_step(summary, run)
        lines += [why, f"  {command}"] if command else [why]
    return lines


def _warning_lines(summary: Summary, counts: dict[str, int]) -> Iterator[str]:
    for kind, count in counts.items():
        example = summary.warning_examples.get(kind)
        yield f"{count:>13,}  {kind}" + (f" ({example})" if example else "")
        yield f"{'':15}{MEANINGS[kind]}"


def question_lines(summary: Summary) -> list[str]:
    lines = ["", "Questions:"] if summary.questions else []
    for question in summary.questions:
        lines += [f"{question.count:>13,}  {question.kind} ({question.example})"]
        lines += [f"{'':15}{question.message}"]
        for answer in question.answers:
            lines += [f"{'':15}{answer.meaning}:", f"{'':19}{answer.line}"]
    return lines


def _input_line(summary: Summary, name: str, counts: InputCounts) -> str:
    fates = ", ".join(f"{fate.events:,} {fate.label}" for fate in row_shares(summary, counts))
    return f"  {name}: {counted(counts.rows_read, 'row')} read, {fates}"


def _reading(summary: Summary) -> str:
    files = summary.files
    notes = [f"{summary.fanned_out:,} more events came from rows with several"] * bool(
        summary.fanned_out
    )
    notes += [f"{files.finished_before:,} finished before"] * bool(files.finished_before)
    notes += [f"{files.skipped:,} skipped as not data, or still being copied"] * bool(files.skipped)
    source = f" from {counted(files.read, 'file')}" if files.read or files.finished_before else ""
    return f"Read {summary.rows_read:,} rows{source}" + (
        f" ({'; '.join(notes)}):" if notes else ":"
    )


def _profile(summary: Summary) -> list[str]:
    assert summary.profile
    profile, types = summary.profile, summary.events_by_type
    busiest = (("device", profile.busiest_devices), ("user", profile.busiest_users))
    commonest = ", ".join(f"{name[:60]} ({n:,})" for name, n in list(types.items())[:_TYPES_SHOWN])
    return [
        *(f"Times: {span.first} to {span.last}" for span in filter(None, [summary.time_range])),
        f"Event types: {len(types):,}, led by {commonest}",
        *(
            f"Busiest {kind}: {name[:100]} ({counted(count, 'event')})"
            for kind, counts in busiest
            for name, count in list(counts.items())[:1]
        ),
        time_to_send(summary),
    ]


_MOST_SHOWN = 10


def verification_lines(summary: Summary, run: Invocation) -> Iterator[str]:
    assert summary.verify
    found = summary.verify
    yield from ("", *(f"{fate.events:>13,}  {fate.label}" for fate in row_shares(summary)))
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
