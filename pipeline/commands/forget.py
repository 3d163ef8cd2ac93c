"""`ampfill forget`: what to delete in Amplitude to undo a run, and sending its rows again."""

import math
import re
import secrets
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.commands.send import prepare
from ampfill.pipeline.config.options import DEFAULT_OUTPUT
from ampfill.pipeline.display.terminal import counted, say
from ampfill.pipeline.migrations import migrate, readable_ledger
from ampfill.pipeline.stored import is_output_folder, run_in, stop_unfinished_runs
from ampfill.transforms.core.clock import (
    DEDUPLICATED_HOURS,
    HOUR_SECONDS,
    RUN_ID,
    hour_in,
    hour_text,
    hours_between,
    minute_text,
    run_id_at,
    spans_text,
    started_at,
)
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import listed
from ampfill.transforms.core.receipts import IDENTIFY_CODE, type_code
from ampfill.transforms.core.tally import OTHER_TYPES
from ampfill.transforms.ledger.event_types import noted_types, types_of_untyped
from ampfill.transforms.ledger.folder import storage_errors
from ampfill.transforms.ledger.forgetting import (
    NO_CODE,
    SentByRun,
    codes_by_run,
    forget_run,
    sent_by,
)
from ampfill.transforms.ledger.receipts.in_flight import marked_hours
from ampfill.transforms.ledger.sends import stored_sends
from ampfill.transforms.results.summary import Summary
from ampfill.transforms.runtime import storage

_LEDGER_CHANGED = "`ampfill forget` has changed the ledger. Run the same command again to go on."


class Forget(Command):
    def run(self, arguments: Arguments) -> int:
        flags = prepare(self, arguments)[1].flags
        output = storage.absolute(flags.get("output", DEFAULT_OUTPUT))
        run_id = storage.name_of(arguments.operand.rstrip("/"))
        if not re.fullmatch(RUN_ID, run_id):
            raise UsageError(f"That is no run's id. Give the name of a folder in {output}/runs.")
        if not is_output_folder(output):
            raise UsageError(f"No run has written to {output}. Pass that run's --output.")
        with storage_errors(output, "read"), readable_ledger(output) as ledger:
            summary = run_in(storage.join(output, "runs", run_id)).summary
            sent = storage.retrying_vanished(partial(sent_by, ledger, run_id))
            if sent.may_hold_others and sent.by_code.total() > (
                summary.delivered if summary else 0
            ):
                raise UsageError(
                    f"An earlier release merged the receipts of the run {run_id} with other runs', "
                    "so it cannot be forgotten alone. Send its rows from a new --output instead."
                )
            if sent.by_code:
                say(*_what_to_delete(ledger, run_id, sent, summary))
            elif all(one.forgets != run_id for one in stored_sends(ledger)):
                raise UsageError(
                    f"The ledger in {output} lists no event of the run {run_id}, so there is "
                    "nothing to forget. `ampfill status` shows which runs delivered events."
                )
            else:
                say(f"The ledger has already forgotten the run {run_id}.")
        remembered = _remembered_until(run_id, sent, summary)
        is_early = time.time() < remembered
        if flags.get("deleted") and is_early:
            raise UsageError(
                "Amplitude remembers an insert_id for 7 days, even of a deleted event, and would "
                f"drop these as repeats. Nothing was forgotten. Run this again from "
                f"{minute_text(remembered)}."
            )
        if flags.get("deleted"):
            _forget(output, run_id, sent)
        elif sent.by_code:
            when = f", and not before {minute_text(remembered)}" * is_early
            say("", f"Once they are deleted{when}, add --deleted to have its rows sent again.")
        return 0


def _forget(output: str, run_id: str, sent: SentByRun) -> None:
    ledger = migrate(output)
    with storage_errors(ledger, "write to"):
        # One that is still going would record as finished the files that must be read again.
        stop_unfinished_runs(output, _LEDGER_CHANGED)
        own_id = run_id_at(time.time(), secrets.token_hex(3))
        storage.retrying_vanished(partial(forget_run, ledger, run_id, sent, own_id))
    say(
        f"Forgot {counted(sent.by_code.total(), 'event')}. The next `send` reads its whole input "
        "again, and delivers those rows as they are then."
    )


def _remembered_until(run_id: str, sent: SentByRun, summary: Summary | None) -> float:
    """Return when Amplitude will have forgotten the run's insert_ids, as a whole minute."""
    is_unsure = summary and summary.may_have_arrived and sent.by_code
    last = started_at(run_id) + summary.seconds if summary and is_unsure else sent.last_second
    return 60 * math.ceil((last + 1 + DEDUPLICATED_HOURS * HOUR_SECONDS) / 60)


def _what_to_delete(
    ledger: str, run_id: str, sent: SentByRun, summary: Summary | None
) -> Iterator[str]:
    hours = sent.hours | set(map(hour_in, (summary.upload_hours or ()) if summary else ()))
    if summary is None:  # Its last requests may have arrived with no receipt.
        near = hours_between(started_at(run_id), sent.last_second + HOUR_SECONDS)
        hours |= marked_hours(ledger).intersection(near)
    yield f"The run {run_id} sent {counted(sent.by_code.total(), 'event')}."
    yield from ("", "To undo it, have an admin delete these event types in Amplitude:")
    names = _names_by_code(ledger, summary)
    for code, count in sent.by_code.most_common():
        if code != IDENTIFY_CODE:
            yield f"{count:>13,}  {_types_text(sorted(names[code]))}"
    yield from ("", "Limit that to these hours of upload (UTC):")
    yield from (f"  {span}" for span in spans_text(map(hour_text, hours)))
    yield from ("", "Live events of those types that arrived in those hours are deleted too.")
    codes = sent.by_code.keys() - {IDENTIFY_CODE}
    beside = storage.retrying_vanished(partial(codes_by_run, ledger, hours))
    if others := sorted(one for one, theirs in beside.items() if one != run_id and codes & theirs):
        yield f"So are events of these runs, which you should then forget too: {listed(others)}"
    if summary is None or summary.may_have_arrived:
        yield "This run was cut off, so the run that went on may have receipts of its last events."
    if summary and summary.command == "replay":
        yield "It was a replay, so its rows may become dead letters again, and need another."
    if sent.by_code[IDENTIFY_CODE] or (summary and summary.profiles):
        yield "It also changed profiles, which no deletion of events restores."


def _names_by_code(ledger: str, summary: Summary | None) -> dict[int, set[str]]:
    """A receipt has only a code for its type. A summary knows which names its run could mean."""
    names, by_code = set(summary.events_by_type if summary else [OTHER_TYPES]), defaultdict(set)
    if OTHER_TYPES in names:
        names = (names | noted_types(ledger) | types_of_untyped(ledger)) - {OTHER_TYPES}
    for name in names:
        by_code[type_code(name)].add(name)
    by_code[NO_CODE] = names - by_code[IDENTIFY_CODE]
    return by_code


def _types_text(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    if not names:
        return "(a type whose name was not kept)"
    return f"some of these, which the ledger cannot tell apart: {', '.join(names)}"
