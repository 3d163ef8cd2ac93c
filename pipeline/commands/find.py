"""`ampfill find`: what became of each row that holds a value.

A row's fate may depend on any other row, so this runs the whole first phase of `check`.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace

import msgspec

from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.commands.send import prepare, request_of
from ampfill.pipeline.display.terminal import counted, say, say_json
from ampfill.pipeline.job import plan_job
from ampfill.pipeline.lookup import Lookup, RowReport
from ampfill.pipeline.runners.launch import search
from ampfill.pipeline.stored import is_output_folder
from ampfill.transforms.core import jsontext
from ampfill.transforms.core.dead_letters import source_text
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.events.people.mentions import named_in
from ampfill.transforms.ledger.folder import storage_errors

_IN_THIS_PROCESS = ["--runner=DirectRunner", "--direct_running_mode=in_memory"]


class Findings(msgspec.Struct):
    format_version: int
    output: str
    rows: list[RowReport]
    rows_not_shown: int
    unread: int
    """How many files, or parts of files, could not be searched."""


class Find(Command):
    def run(self, arguments: Arguments) -> int:
        if not (text := arguments.operand.strip()):
            raise UsageError("Say what to look for, as in: ampfill find A-1042 --input exports/")
        runner, settings = prepare(
            self, replace(arguments, others=arguments.others + _IN_THIS_PROCESS)
        )
        # Rows behind a cursor are the ones that have been sent.
        inputs = {
            name: flags | {"cursor_column": None, "lookback": None}
            for name, flags in settings.inputs.items()
        }
        with tempfile.TemporaryDirectory(prefix="ampfill-") as folder:
            wanted = replace(
                request_of(replace(settings, inputs=inputs)), sought=text, folder=folder
            )
            job = plan_job(self.usage.name, wanted, runner, sends=False)
            tally = search(job, runner)
            findings = Findings(1, job.output, [], 0, tally.unsearched)
            if not named_in([text], job.ledger.suppressed()):
                with storage_errors(job.output, "read"):
                    findings.rows = Lookup(job).reports(tally.found)
                findings.rows_not_shown = tally.rows_not_shown
        if settings.flags.get("json"):
            say_json(findings)
        else:
            say(*_lines(findings))
        return 0


def _lines(findings: Findings) -> Iterator[str]:
    for row in findings.rows:
        yield f"{row.input + ': ' if row.input else ''}{source_text(row.source)}"
        yield f"  {_outcome(row)}"
        yield from [f"  {row.message}"] if row.message else ()
        yield from [f"  {jsontext.dumps(row.event).decode()}"] if row.event else ()
    if not findings.rows:
        yield "No row holds that value, as a whole cell or as whole words in one."
    if findings.rows_not_shown:
        yield f"Not shown: {counted(findings.rows_not_shown, 'more row')}. Look for a rarer value."
    if findings.unread:
        yield f"{findings.unread:,} files or parts of files were not read. `check` says why."
    if findings.rows and not is_output_folder(findings.output):
        yield f"No run has written to {findings.output}. If a sync has run, pass its --output."


def _outcome(row: RowReport) -> str:
    outcome = row.status.replace("_", " ").capitalize()
    outcome += f" by the run {row.run_id}" if row.run_id else ""
    outcome += f", at {row.sent_at}" if row.sent_at else ""
    return outcome + (f": {row.reason}" if row.reason else "")
