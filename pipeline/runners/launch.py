"""Starting a run, watching it, and saying how it ended."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from pipeline import graph
from pipeline.commands.init.draft import draft_mapping
from pipeline.config import inputs as sources
from pipeline.config import run_record as rerun
from pipeline.config.options import DEFAULT_OUTPUT, Options
from pipeline.display.advice import Invocation
from pipeline.display.closing import closing_lines
from pipeline.display.progress import showing_progress
from pipeline.display.report import FILE_NAME as REPORT_NAME
from pipeline.display.report import render_report
from pipeline.display.terminal import complain, say
from pipeline.job import Job, plan_job
from pipeline.runners.runner import Runner, choose_runner, require_credentials
from pipeline.runners.shipping import ship_code
from transforms.core import jsontext
from transforms.core.errors import RunStopped, UsageError
from transforms.events.mapping.binding import Shape
from transforms.events.mapping.loading import load_mapping
from transforms.outcomes.summary import FILE_NAME as SUMMARY_NAME
from transforms.outcomes.summary import Summary
from transforms.runtime import storage
from transforms.runtime.progress import live
from transforms.runtime.stop import stop_signal

_PATH_FLAGS = ("output", "mapping", "api_key_file", "query")


def run(
    command: str,
    given: dict[str, Any],
    beam_arguments: list[str],
    *,
    is_template: bool = False,
    is_demo: bool = False,
) -> int:
    runner = _prepare(command, given, beam_arguments, is_template)
    job = plan_job(command, given, runner)
    _preflight(job, runner, reviews_mapping=command != "replay" or "mapping" in given)
    invocation = Invocation(
        command, given, [] if is_template else beam_arguments, job.facts.run_dir
    )

    with tempfile.TemporaryDirectory(prefix="ampfill-") as scratch:
        if runner.is_dataflow and not is_template:
            ship_code(runner.options, scratch)
        pipeline = _new_pipeline(runner)
        graph.build(pipeline, job, partial(_attachments, job.record, invocation))
        if runner.only_builds:
            pipeline.run()
            say(f"The job is built. Its results will be in {job.facts.run_dir}")
            return 0
        summary = _execute(pipeline, job, runner, verbose=bool(given.get("verbose")))
    if summary.stop_reason:
        complain(summary.stop_reason)
    if summary.exit_code != UsageError.exit_code:
        say(*closing_lines(summary, invocation, with_next_step=not is_demo))
    return summary.exit_code


def print_draft(given: dict[str, Any], beam_arguments: list[str]) -> int:
    runner, options = _prepare("init", given, beam_arguments, False), Options(**given)
    source: sources.Source
    if sources.is_bigquery(options):
        source = sources.bigquery_source(options, runner, 0, lambda name: None)
    else:
        source = sources.file_source(options, storage.absolute(DEFAULT_OUTPUT), None)
    sample = source.sample()
    if sample is None:
        raise UsageError("The input has no readable row. `ampfill check` on it shows why.")
    say(*draft_mapping(sample))
    return 0


def _prepare(
    command: str, given: dict[str, Any], beam_arguments: list[str], is_template: bool
) -> Runner:
    verbose = bool(given.get("verbose"))
    runner = choose_runner(command, beam_arguments, is_template=is_template, verbose=verbose)
    require_credentials([*given.get("input", ()), *map(given.get, _PATH_FLAGS)])
    return runner


def _preflight(job: Job, runner: Runner, reviews_mapping: bool) -> None:
    """Finds the common mistakes in seconds. It lists only as far as the first file with rows."""
    sample = job.source.sample() if reviews_mapping else None
    if sample is not None:
        shape = Shape(sample.columns, sample.has_schema, sample.origin.file)
        if not sample.has_schema:
            columns = dict.fromkeys([*sample.columns, *(key for row in sample.rows for key in row)])
            shape = shape._replace(columns=tuple(columns))
        say(*load_mapping(job.events).review(shape, sample.rows))
    if job.ledger.load_key and runner.is_local:
        job.ledger.load_key()
    try:
        storage.probe(storage.join(job.output, "runs"))
    except Exception as error:
        raise UsageError(
            f"Cannot write to --output {job.output}: {storage.explain(error)}."
        ) from None


def _new_pipeline(runner: Runner) -> beam.Pipeline:
    # DirectRunner would run GroupIntoBatches on an engine that fails on it.
    try:
        return beam.Pipeline(FnApiRunner() if runner.is_local else None, runner.options)
    except (ValueError, ImportError) as error:
        raise UsageError(f"Beam refused its options. {' '.join(str(error).split())}") from None


def _attachments(
    record: bytes, invocation: Invocation, summary: Summary
) -> dict[str, tuple[bytes, str]]:
    return {
        rerun.FILE_NAME: (record, "application/json"),
        REPORT_NAME: (render_report(summary, invocation), "text/html; charset=utf-8"),
    }


def _execute(pipeline: beam.Pipeline, job: Job, runner: Runner, verbose: bool) -> Summary:
    run_dir = job.facts.run_dir
    verb = "checked" if job.facts.command == "check" else "delivered"
    progress = showing_progress(live(run_dir) if runner.is_in_process else None, verb)
    failure: Exception | None = None
    try:
        with _stopping_on_signals(run_dir), progress:
            pipeline.run().wait_until_finish()
    except Exception as error:  # A stopped run fails its job too; the summary tells them apart.
        failure = error
    with contextlib.suppress(OSError):
        stored = storage.read(storage.join(run_dir, SUMMARY_NAME))
        return msgspec.convert(jsontext.loads(stored), Summary)
    if failure and verbose:
        raise failure
    cause = stop_signal(run_dir).known_cause
    # A remote runner's error holds the worker's traceback, which ends with the cause.
    text = str(failure or "the job was cancelled").strip()
    gist = " ".join((text.rpartition("\n")[2] if "Traceback" in text else text).split())[:500]
    raise RunStopped(
        (cause.message if cause else f"The run failed: {gist} (--verbose shows more).")
        + " Running the same command again is safe."
    )


@contextlib.contextmanager
def _stopping_on_signals(run_dir: str) -> Iterator[None]:
    stop = stop_signal(run_dir)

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
