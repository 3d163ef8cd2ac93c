"""Starting a run, waiting for it at a terminal or in a program, and finding out how it ended."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from ampfill.pipeline import graph
from ampfill.pipeline.config.run_record import FILE_NAME as RECORD_NAME
from ampfill.pipeline.config.runner import Runner
from ampfill.pipeline.corrected import CorrectedRows
from ampfill.pipeline.display.advice import Invocation, about_rerun
from ampfill.pipeline.display.progress import run_status, showing
from ampfill.pipeline.display.report import REPORT_NAME as REPORT_NAME
from ampfill.pipeline.display.report import REPORT_TYPE as REPORT_TYPE
from ampfill.pipeline.display.report import render_report
from ampfill.pipeline.display.terminal import say
from ampfill.pipeline.job import Job, about_input
from ampfill.pipeline.runners.alerts import about_run, alert
from ampfill.pipeline.runners.shipping import ship_code, use_own_image
from ampfill.pipeline.stored import CORRECTED_FILE
from ampfill.transforms.core import jsontext
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.deliver.settings import KeySource
from ampfill.transforms.events.encoder import review_input
from ampfill.transforms.ledger.folder import make_output
from ampfill.transforms.read.files.input import FileInput
from ampfill.transforms.results.summary import Summary, read_summary
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import RunContext, StopSignal
from ampfill.transforms.runtime.scratch import marked_as_going


def preflight(job: Job, runner: Runner) -> Iterator[str]:
    """Check what can be checked before the launch, and yield lines for the user."""
    yield from _review_inputs(job)
    yield from job.notes
    if job.ledger.key_source and runner.is_local:
        job.ledger.key_source.load()
    try:
        make_output(job.output, with_ledger=job.ledger.sends)
        storage.probe(storage.join(job.output, "runs"))
    except Exception as error:
        raise UsageError(
            f"Cannot write to --output {job.output}: {storage.explain(error)}."
        ) from None
    if job.ledger.sends and job.ledger.is_new():
        yield f"Starting a new ledger in {job.ledger.folder}: nothing has been sent from it yet."


def _review_inputs(job: Job) -> Iterator[str]:
    for part in job.inputs:
        with about_input(part.name):
            lines = [] if part.sample is None else review_input(part.events, part.sample)
            # The job would start a table's export beside its guards, and that export is billed.
            if part.source.is_guarded_at_launch:
                part.history.guard(part.source.entries(Tally()))
        if lines:
            yield from (f"{part.name}: {lines[0]}" if part.name else lines[0], *lines[1:])


class Frontend(Protocol):
    def tell(self, *lines: str) -> None: ...

    def run(self, pipeline: beam.Pipeline, job: Job, runner: Runner) -> Exception | None:
        """Run the pipeline, and return the exception that it failed with, if any."""


class TerminalFrontend:
    def tell(self, *lines: str) -> None:
        say(*lines)

    def run(self, pipeline: beam.Pipeline, job: Job, runner: Runner) -> Exception | None:
        with _stopping_on_signals(job.run.stop), _showing_progress(job, runner):
            return _failure_of(pipeline)


@dataclass(frozen=True)
class LibraryFrontend:
    prints: bool

    def tell(self, *lines: str) -> None:
        if self.prints:
            say(*lines)

    def run(self, pipeline: beam.Pipeline, job: Job, runner: Runner) -> Exception | None:
        """Run on another thread, where the program's signal handlers cannot cut the run off."""
        with (
            _showing_progress(job, runner) if self.prints else nullcontext(),
            _owning_job_server(pipeline.runner),
            ThreadPoolExecutor(1, "ampfill-run") as thread,
        ):
            try:
                return thread.submit(_failure_of, pipeline).result()
            except BaseException:
                job.run.stop.request(RunStopped("Interrupted."))
                raise


def _failure_of(pipeline: beam.Pipeline) -> Exception | None:
    try:
        pipeline.run().wait_until_finish()
    except Exception as error:
        return error
    return None


def _showing_progress(job: Job, runner: Runner) -> AbstractContextManager[None]:
    verb = "checked" if job.facts.is_check else "delivered"
    return showing(partial(run_status, job.run.progress if runner.is_in_process else None, verb))


@contextmanager
def _owning_job_server(engine: Any) -> Iterator[None]:
    """Stop Beam's job server when the block ends.

    Beam would leave its Java process running until exit, and take over SIGINT for that.
    """
    with ExitStack() as stack:
        if usual := getattr(engine, "default_job_server", None):

            def job_server(options: object) -> object:
                server = getattr(wrapped := usual(options), "_job_server", wrapped)
                stack.callback(server.stop)
                return server

            engine.default_job_server = job_server
        yield


@contextmanager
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


_ALERTED = ".alerted"

_NO_SUMMARY = (
    "the job left no summary here. It was cancelled, or its workers do not share --output with "
    "this machine"
)


class PipelineFailed(RunStopped):
    """The pipeline failed, and no summary explains why. Its cause is what Beam raised, if any."""


def launch(
    job: Job,
    command: graph.GraphCommand,
    runner: Runner,
    invocation: Invocation,
    frontend: Frontend,
) -> Summary | None:
    """Run a job and return its summary, or None if it was only built to be run elsewhere."""
    for line in preflight(job, runner):
        frontend.tell(line)
    with tempfile.TemporaryDirectory(prefix="ampfill-") as scratch:
        if runner.is_template and runner.is_dataflow:
            use_own_image(runner.options)
        elif runner.starts_containers:
            ship_code(runner.options, scratch)
        pipeline = _new_pipeline(runner)
        graph.build(pipeline, job, command, RunFiles.of(job, invocation, alerts=runner.only_builds))
        if runner.only_builds:
            pipeline.run()
            return None
        with marked_as_going(job.run, job.facts.command, runner.is_local):
            summary = _outcome(job, frontend.run(pipeline, job, runner))
    alert(job.notify_url, about_run(summary, job.run.folder))
    return summary


def search(job: Job, runner: Runner) -> Tally:
    """Run the job of `find`, whose runner must stay in this process, and return its tally."""
    list(_review_inputs(job))
    pipeline, total = _new_pipeline(runner), job.run.shared(Tally)
    graph.build_search(pipeline, job) | "Keep" >> beam.Map(_keep_total, job.run)
    with closing(job.spool):
        failure = LibraryFrontend(prints=True).run(pipeline, job, runner)
    if (cause := job.run.stop.known_cause) and not total.questions:
        is_usage = cause.exit_code == UsageError.exit_code
        raise (UsageError if is_usage else RunStopped)(cause.message)
    if failure:
        raise PipelineFailed(f"The search failed: {_gist(failure)}") from failure
    return total


def _keep_total(total: Tally, run: RunContext) -> None:
    run.shared(Tally).merge(total)


def _new_pipeline(runner: Runner) -> beam.Pipeline:
    # DirectRunner would pick an engine that fails on this graph.
    try:
        return beam.Pipeline(FnApiRunner() if runner.is_local else None, runner.options)
    except (ValueError, ImportError) as error:
        raise UsageError(f"Beam refused its options. {' '.join(str(error).split())}") from None


@dataclass(frozen=True)
class RunFiles:
    """The files that a run leaves beside its summary, and its alert."""

    record: bytes
    invocation: Invocation
    corrected: CorrectedRows
    notify_url: KeySource | None
    """Where the job itself posts its alert, if no launcher waits to do that."""

    @classmethod
    def of(cls, job: Job, invocation: Invocation, *, alerts: bool) -> "RunFiles":
        sources = {one.name: one.source for one in job.inputs if isinstance(one.source, FileInput)}
        corrected = CorrectedRows(job.ledger, sources)
        return cls(job.record, invocation, corrected, job.notify_url if alerts else None)

    def announce(self, summary: Summary) -> None:
        marker = storage.join(self.invocation.run_dir, _ALERTED)
        if self.notify_url and summary.exit_code and not storage.exists(marker):
            alert(self.notify_url, about_run(summary, self.invocation.run_dir))
            with contextlib.suppress(Exception):  # An alert must not fail the job.
                storage.write(marker, b"")

    def files(self, summary: Summary) -> dict[str, tuple[bytes, str]]:
        files = {
            RECORD_NAME: (self.record, "application/json"),
            REPORT_NAME: (render_report(summary, self.invocation), REPORT_TYPE),
        }
        has_sent = summary.command == "send" and not summary.stop_reason
        if has_sent and (ids := self.corrected.letter_ids()):
            files[CORRECTED_FILE] = jsontext.dumps(ids), "application/json"
        return files


def _outcome(job: Job, failure: Exception | None) -> Summary:
    """Return the run's summary, or raise PipelineFailed.

    A stopped run may fail its job too, and the summary tells the two apart.
    """
    with contextlib.suppress(OSError):
        summary = read_summary(job.run.folder)
        # The summary is written before the ledger closes, so it may not know of a late failure.
        if summary.stop_reason or not failure:
            return summary
    cause = job.run.stop.known_cause
    gist = _gist(failure or _NO_SUMMARY)
    raise PipelineFailed(
        (cause.message if cause else f"The run failed: {gist} (--verbose shows more).")
        + f" {about_rerun(job.run.progress.without_receipt)}"
    ) from failure


def _gist(failure: object) -> str:
    """A remote runner's error holds the worker's traceback, which ends with the cause."""
    text = str(failure).strip()
    return " ".join((text.rpartition("\n")[2] if "Traceback" in text else text).split())[:500]
