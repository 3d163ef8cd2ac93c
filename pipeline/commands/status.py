"""`ampfill status`: whether a sync is healthy, from its output folder alone."""

import contextlib
import shlex
import time
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import msgspec

from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.commands.send import prepare
from ampfill.pipeline.config.config_file import Configured
from ampfill.pipeline.config.flags import comma_separated
from ampfill.pipeline.config.options import DEFAULT_OUTPUT
from ampfill.pipeline.config.settings import seconds_in
from ampfill.pipeline.display.terminal import complain, say, say_json
from ampfill.pipeline.migrations import readable_ledger, sends_of
from ampfill.pipeline.stored import StoredRun, is_output_folder, letters_of, runs_in
from ampfill.transforms.core.clock import started_at
from ampfill.transforms.core.doubts import UNREAD
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.names import listed
from ampfill.transforms.core.scalars import utc_text
from ampfill.transforms.ledger.folder import Ownership, receipts_folder, storage_errors
from ampfill.transforms.ledger.history import History, InputRecord
from ampfill.transforms.ledger.inputs import REPLAYED
from ampfill.transforms.ledger.receipts.upkeep import count_sent_events
from ampfill.transforms.ledger.sends import input_key
from ampfill.transforms.ledger.suppression import suppressed_ids
from ampfill.transforms.runtime import storage

_RUNS_SHOWN = 10


class RunStatus(msgspec.Struct):
    run_id: str
    started_at: str
    command: str
    status: str = "unfinished"
    """It stays `unfinished` for a run that was killed, or is still going."""
    exit_code: int | None = None
    delivered: int | None = None
    may_have_arrived: int | None = None
    dead_letters: int | None = None
    stop_reason: str | None = None


class InputStatus(msgspec.Struct):
    cursor: str | int | None = None
    newest_event: str | None = None
    last_read_at: str | None = None
    last_delivered_at: str | None = None


class SyncStatus(msgspec.Struct):
    format_version: int
    output: str
    destination: str | None
    events_sent: int
    suppressed_ids: int
    open_dead_letters: dict[str, int]
    last_send: RunStatus | None
    """The latest `send`, which a later `check` or `verify` does not hide."""
    runs: list[RunStatus]
    """The last few runs, newest first."""
    inputs: dict[str, InputStatus]
    stale_inputs: list[str] | None = None
    """With --max_age, the inputs that have delivered nothing for that long."""


class Status(Command):
    def run(self, arguments: Arguments) -> int:
        settings = prepare(self, arguments)[1]
        flags = settings.flags
        output = storage.absolute(flags.get("output", DEFAULT_OUTPUT))
        with storage_errors(output, "read"):
            if not is_output_folder(output):
                raise UsageError(f"No run has written to {output}. Pass the sync's --output.")
            with readable_ledger(output) as ledger:
                status = status_of(output, ledger, flags.get("max_age"), _watched(settings))
        if flags.get("json"):
            say_json(status)
        else:
            say(*_lines(status))
        if status.stale_inputs:
            complain(
                f"Nothing was delivered in {flags['max_age']} by: {listed(status.stale_inputs)}"
            )
        return RunStopped.exit_code if status.stale_inputs else 0


def _watched(settings: Configured) -> Sequence[str]:
    """Name the inputs that --max_age is about. With no names, it is about all in the ledger."""
    only = comma_separated(settings.flags.get("only", ()))
    if only and "max_age" not in settings.flags:
        raise UsageError("--only says which inputs --max_age is about. Pass that too.")
    return only or settings.input_names


def status_of(output: str, ledger: str, max_age: str | None, watched: Sequence[str]) -> SyncStatus:
    runs = runs_in(output)
    owner, history = Ownership(ledger).read(), History(ledger).earlier()
    letters = letters_of(runs, ledger)
    # A run that was killed may have left nothing but its plan in the ledger.
    by_id = dict.fromkeys(history.unended_run_ids)
    known: dict[str, StoredRun | None] = {**by_id, **{run.run_id: run for run in runs}}
    statuses = (_run_status(one, known[one]) for one in sorted(known, reverse=True))
    shown = list(islice(statuses, _RUNS_SHOWN))
    readings = [one for one in history.readings if not one.mapping.endswith(REPLAYED)]
    delivered = {one.input: one.ended for one in sends_of(ledger, output) if not one.forgets}
    stale = None
    if max_age is not None:
        oldest = time.time() - seconds_in(max_age, "--max_age")
        names = {_key(one): _name(one) for one in readings}
        keys = watched or sorted({*delivered, *filter(None, (one.input for one in readings))})
        stale = [
            names.get(key, key) for key in keys or ["any input"] if delivered.get(key, 0) < oldest
        ]
    return SyncStatus(
        format_version=1,
        output=output,
        destination=owner.destination if owner else None,
        events_sent=storage.retrying_vanished(lambda: count_sent_events(receipts_folder(ledger))),
        suppressed_ids=len(suppressed_ids(ledger)),
        open_dead_letters=dict(letters.count_by("reason", letters.is_open).most_common()),
        last_send=next((one for one in chain(shown, statuses) if one.command == "send"), None),
        runs=shown,
        inputs=_inputs(readings, delivered),
        stale_inputs=stale,
    )


def _start_text(run_id: str) -> str:
    return utc_text(round(started_at(run_id) * 1000))


def _run_status(run_id: str, run: StoredRun | None) -> RunStatus:
    summary = None
    with contextlib.suppress(UsageError):
        summary = run.summary if run else None
    if summary is None:
        return RunStatus(run_id, _start_text(run_id), (run and run.begun_as) or "send")
    return RunStatus(*(getattr(summary, name) for name in RunStatus.__struct_fields__))


def _name(reading: InputRecord) -> str:
    return reading.input or reading.table or ", ".join(reading.patterns) or reading.path


def _key(reading: InputRecord) -> str:
    return input_key(reading.input, reading.patterns, reading.mapping_file)


def _inputs(readings: list[InputRecord], delivered: dict[str, int]) -> dict[str, InputStatus]:
    inputs: dict[str, InputStatus] = {}
    for reading in readings:
        status = inputs.setdefault(_name(reading), InputStatus())
        if ended := delivered.get(_key(reading)):
            status.last_delivered_at = utc_text(ended * 1000)
        status.last_read_at = _start_text(reading.run_id)
        if reading.cursor is not None:
            is_number = reading.cursor_type in ("", "INTEGER")
            status.cursor = reading.cursor if is_number else utc_text(reading.cursor * 1000)
        if reading.newest_event is not None:
            status.newest_event = max(status.newest_event or "", utc_text(reading.newest_event))
    return inputs


def _lines(status: SyncStatus) -> Iterator[str]:
    yield f"{status.events_sent:,} events sent from {status.output}" + (
        f" to {status.destination}" if status.destination else ""
    )
    yield from [f"Suppressed ids: {status.suppressed_ids:,}"] if status.suppressed_ids else ()
    yield from ("", f"Open dead letters: {sum(status.open_dead_letters.values()):,}")
    yield from (f"{count:>13,}  {reason}" for reason, count in status.open_dead_letters.items())
    if not UNREAD.isdisjoint(status.open_dead_letters):
        yield "For what could not be read, mend the cause and run `ampfill send` again."
    if status.open_dead_letters.keys() - UNREAD:
        yield f"To try them again: ampfill replay --input {shlex.quote(status.output)}"
    yield from ("", "Last runs:")
    for run in status.runs:
        if run.exit_code is None:
            yield f"  {run.started_at}  has no summary: it was killed, or is still going"
        else:
            counts = f"{run.delivered:,} delivered, {run.dead_letters:,} dead letters"
            counts += f", {run.may_have_arrived:,} may have arrived" * bool(run.may_have_arrived)
            if run.command not in ("send", "replay"):
                counts = "sent nothing"
            yield f"  {run.started_at}  {run.command:7}exit {run.exit_code}  {counts}"
            yield from [f"      {run.stop_reason}"] if run.stop_reason else ()
    yield from ("", "Inputs:") if status.inputs else ()
    for name, one in status.inputs.items():
        newest = f", newest event {one.newest_event}" if one.newest_event else ""
        cursor = "" if one.cursor is None else f", cursor {one.cursor}"
        sent = f", last delivered {one.last_delivered_at}" if one.last_delivered_at else ""
        yield f"  {name}: last read {one.last_read_at}{sent}{newest}{cursor}"
