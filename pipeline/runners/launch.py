"""Starting a run, and watching it until it ends."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from pipeline import graph
from pipeline.config.run_record import FILE_NAME as RECORD_NAME
from pipeline.config.runner import Runner
from pipeline.display.advice import Invocation, about_rerun
from pipeline.display.progress import run_status, showing
from pipeline.display.report import FILE_NAME as REPORT_NAME
from pipeline.display.report import MIME_TYPE as REPORT_TYPE
from pipeline.display.report import render_report
from pipeline.display.terminal import say
from pipeline.job import Job, JobInput, about_input
from pipeline.runners.shipping import ship_code, use_own_image
from transforms.core.errors import RunStopped, UsageError
from transforms.core.tally import Tally
from transforms.events.mapping.envelopes import opened
from transforms.events.mapping.keys import check_key
from transforms.events.mapping.loading import load_mapping
from transforms.events.mapping.source import Shape
from transforms.outcomes.summary import Summary, read_summary
from transforms.runtime import storage
from transforms.runtime.stop import StopSignal

_NO_SUMMARY = (
    "the job left no summary here. It was cancelled, or its workers do not share --output with "
    "this machine"
)


def launch(
    job: Job, command: graph.GraphCommand, runner: Runner, invocation: Invocation
) -> Summary | None:
    """None if the job was only built, to be run elsewhere."""
    _preflight(job, runner)
    with tempfile.TemporaryDirectory(prefix="ampfill-") as scratch:
        if runner.is_template and runner.is_dataflow:
            use_own_image(runner.options)
        elif runner.starts_containers:
            ship_code(runner.options, scratch)
        pipeline = _new_pipeline(runner)
        graph.build(pipeline, job, command, _RecordAndReport(job.record, invocation))
        if runner.only_builds:
            pipeline.run()
            return None
        return _execute(pipeline, job, runner, verbose=bool(invocation.given.get("verbose")))


def _preflight(job: Job, runner: Runner) -> None:
    """Finds the common mistakes in seconds. It lists only as far as the first file with rows."""
    for part in job.inputs:
        with about_input(part.name):
            lines = _review(part)
            # The job would start a table's export beside its guards, and that export is billed.
            if not part.source.is_one_bundle:
                job.ledger.guard(part.name, part.source.entries(Tally()))
        if lines:
            say(f"{part.name}: {lines[0]}" if part.name else lines[0], *lines[1:])
    if job.notes:
        say(*job.notes)
    if job.ledger.key_source and runner.is_local:
        job.ledger.key_source.load()
    try:
        storage.probe(storage.join(job.output, "runs"))
    except Exception as error:
        raise UsageError(
            f"Cannot write to --output {job.output}: {storage.explain(error)}."
        ) from None
    if job.ledger.sends and job.ledger.is_new():
        say(f"Starting a new ledger in {job.ledger.folder}: nothing has been sent from it yet.")


def _review(part: JobInput) -> list[str]:
    sample = part.source.sample() if part.reviews_mapping else None
    if sample is None:
        return []
    mapping = load_mapping(part.events)
    sample = opened(sample, mapping.fits, mapping.paths).filled()
    shape = Shape(sample.columns, sample.has_schema, sample.origin.file)
    if not sample.has_schema:
        columns = dict.fromkeys([*sample.columns, *(key for row in sample.rows for key in row)])
        shape = shape._replace(columns=tuple(columns))
    check_key(mapping.key, shape)
    return mapping.review(shape, sample.rows)


def _new_pipeline(runner: Runner) -> beam.Pipeline:
    # DirectRunner would run GroupIntoBatches on an engine that fails on it.
    try:
        return beam.Pipeline(FnApiRunner() if runner.is_local else None, runner.options)
    except (ValueError, ImportError) as error:
        raise UsageError(f"Beam refused its options. {' '.join(str(error).split())}") from None


@dataclass(frozen=True)
class _RecordAndReport:
    record: bytes
    invocation: Invocation

    def files(self, summary: Summary) -> dict[str, tuple[bytes, str]]:
        return {
            RECORD_NAME: (self.record, "application/json"),
            REPORT_NAME: (render_report(summary, self.invocation), REPORT_TYPE),
        }


def _execute(pipeline: beam.Pipeline, job: Job, runner: Runner, verbose: bool) -> Summary:
    verb = "checked" if job.facts.is_profiled else "delivered"
    totals = job.run.progress if runner.is_in_process else None
    progress = showing(partial(run_status, totals, verb))
    failure: Exception | None = None
    try:
        with _stopping_on_signals(job.run.stop), progress:
            pipeline.run().wait_until_finish()
    except Exception as error:  # A stopped run fails its job too; the summary tells them apart.
        failure = error
    with contextlib.suppress(OSError):
        summary = read_summary(job.run.folder)
        # The summary is written before the ledger closes, so it may not know of a late failure.
        if summary.stop_reason or not failure:
            return summary
    if failure and verbose:
        raise failure
    cause = job.run.stop.known_cause
    # A remote runner's error holds the worker's traceback, which ends with the cause.
    text = str(failure or _NO_SUMMARY).strip()
    gist = " ".join((text.rpartition("\n")[2] if "Traceback" in text else text).split())[:500]
    raise RunStopped(
        (cause.message if cause else f"The run failed: {gist} (--verbose shows more).")
        + f" {about_rerun(job.run.progress.without_receipt)}"
    )


@contextlib.contextmanager
def _stopping_on_signals(stop: StopSignal) -> Iterator[None]:
    def interrupt(number: int, frame: object) -> None:
        if stop.known_cause is not None and number == signal.SIGINT:
            os._exit(RunStopped.exit_code)
        os.write(
            sys.stderr.fileno(), b"\nStopping after the requests in flight. Ctrl-C again quits.\n"
        )
        stop.request(RunStopped("Interrupted."))

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
