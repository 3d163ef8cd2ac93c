"""`send`, as a sink for the rows of someone else's pipeline."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Unpack, cast

import apache_beam as beam
from apache_beam.transforms.display import DisplayDataItem

from ampfill._keywords import WriteKeywords
from ampfill.pipeline import graph
from ampfill.pipeline.commands.registry import COMMANDS
from ampfill.pipeline.commands.send import Send
from ampfill.pipeline.config.keywords import flags_from, with_keywords
from ampfill.pipeline.config.mapping_files import mapping_source
from ampfill.pipeline.config.options import DEFAULT_OUTPUT, Options, options_for_given_rows
from ampfill.pipeline.config.runner import require_credentials, runner_of
from ampfill.pipeline.config.settings import endpoint_of
from ampfill.pipeline.display.advice import Call
from ampfill.pipeline.job import RunInput, RunRequest, plan_job
from ampfill.pipeline.runners.failures import reporting_failure
from ampfill.pipeline.runners.launch import RunFiles, preflight
from ampfill.pipeline.stored import numbered_letters, run_in
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.read.elements import SCHEME, open_elements
from ampfill.transforms.read.formats.file_part import ReadSettings
from ampfill.transforms.results.summary import Summary, read_summary
from ampfill.transforms.runtime.stage import StageTransform

_NOTEBOOK_CELL = re.compile(r"\[\d+\]: ")


class DeadLetter(NamedTuple):
    """A row or an event that was not sent.

    Attributes:
        reason: A stable code, such as `invalid_time`.
        message: The cause, and the fix.
        retryable: Whether a later run may deliver it as it is.
        stage: `read`, `map` or `deliver`.
        row: The row as JSON values, or the text of an element that is no row. None once mapped.
        event: The event, if the row had been mapped.
    """

    reason: str
    message: str
    retryable: bool
    stage: str
    row: dict[str, Any] | str | None
    event: dict[str, Any] | None


class WriteResult(NamedTuple):
    """What `WriteToAmplitude` gives. Both collections are filled once its run has finished.

    Attributes:
        dead_letters: A PCollection of `DeadLetter`s.
        summary: A PCollection of one `Summary`.
        run_id: The name of the folder under OUTPUT/runs that has the run's report.
    """

    dead_letters: beam.PCollection
    summary: beam.PCollection
    run_id: str


class WriteToAmplitude(StageTransform):
    """Map a bounded PCollection of rows to events, and deliver those that are new.

        result = rows | ampfill.WriteToAmplitude(output="state/", mapping="orders.yaml")
        result.dead_letters | beam.Map(lambda letter: letter.reason)

    A row is a dict, a named tuple or a `beam.Row`, in any window. The keywords are the flags of
    `ampfill send`, but for those that say what to read, and `mapping` may also be a dict or a
    function. Workers load the key themselves, from AMPLITUDE_API_KEY, `api_key_file` or
    `api_key_secret`. The ledger in `output` knows the rows by this transform's label.

    It gives a `WriteResult`. A run that stops, as on a question or a refused key, fails the
    pipeline.

    Raises:
        UsageError: A keyword or the mapping is wrong, or the pipeline cannot run it.
    """

    @with_keywords(options_for_given_rows())
    def __init__(self, **keywords: Unpack[WriteKeywords]) -> None:
        super().__init__()
        self._flags = flags_from(keywords, options_for_given_rows())
        require_credentials(self._flags)
        self._options = Options(**self._flags)
        self._mapping = mapping_source(self._options.mapping)
        self._endpoint = endpoint_of(self._options)

    def display_data(self) -> dict[str, DisplayDataItem]:
        shown = self._flags | {
            "output": self._options.output or DEFAULT_OUTPUT,
            "mapping": self._mapping.name or "by column name",
            "destination": self._options.destination,
            "endpoint": self._endpoint,
        }
        return {
            name: DisplayDataItem(", ".join(value) if isinstance(value, tuple) else value)
            for name, value in shown.items()
            # A secret may have been given there by mistake.
            if not name.startswith(("api_key", "notify_url"))
        }

    def expand(self, rows: beam.PCollection) -> WriteResult:
        _check_input(rows)
        runner = runner_of(rows.pipeline)
        runner.refuse_false_rehearsal()
        label = _NOTEBOOK_CELL.sub("", rows.pipeline.transforms_stack[-1].full_label)
        opener = partial(open_elements, rows)
        part = RunInput(self._options, self._mapping, ReadSettings(), opener, SCHEME + label)
        wanted = RunRequest(self._options, {"": part}, fails_job=True, is_from_python=True)
        with reporting_failure("send", self._flags):
            job = plan_job("send", wanted, runner, sends=True)
            list(preflight(job, runner))
        call = Call("send", self._flags, [], job.run.folder, callee="WriteToAmplitude")
        files = RunFiles.of(job, call, alerts=True)
        ended = graph.build(rows.pipeline, job, Send(COMMANDS["send"]), files)
        # From the files, which have each letter once, and none of a suppressed person's.
        letters = ended | "ReadLetters" >> beam.FlatMap(_letters_in).with_output_types(DeadLetter)
        summary = ended | "ReadSummary" >> beam.Map(read_summary).with_output_types(Summary)
        return WriteResult(letters, summary, job.facts.run_id)


def _check_input(rows: object) -> None:
    if not isinstance(rows, beam.PCollection):
        raise UsageError("WriteToAmplitude takes one PCollection of rows. Flatten several first.")
    if not rows.is_bounded:
        raise UsageError(
            "WriteToAmplitude cannot take an unbounded PCollection. It sees every row before it "
            "sends any, to find repeats and changed rows, and it accounts for them at the end. "
            "Write the stream to files or a table, and sync that with `ampfill send`."
        )


def _letters_in(run_folder: str) -> Iterator[DeadLetter]:
    for _, letter in chain.from_iterable(map(numbered_letters, run_in(run_folder).letter_files)):
        row = letter.row.decode(errors="replace") if isinstance(letter.row, bytes) else letter.row
        event = cast(dict[str, Any] | None, letter.event)
        yield DeadLetter(letter.reason, letter.message, letter.retryable, letter.stage, row, event)
