"""Starting a run, and finding out how it ended."""

import contextlib
import tempfile
from dataclasses import dataclass

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from pipeline import graph
from pipeline.config.run_record import FILE_NAME as RECORD_NAME
from pipeline.config.runner import Runner
from pipeline.display.advice import Invocation, about_rerun
from pipeline.display.report import FILE_NAME as REPORT_NAME
from pipeline.display.report import MIME_TYPE as REPORT_TYPE
from pipeline.display.report import render_report
from pipeline.job import Job
from pipeline.runners.attendants import Attendant
from pipeline.runners.preflight import preflight
from pipeline.runners.shipping import ship_code, use_own_image
from transforms.core.errors import RunStopped, UsageError
from transforms.outcomes.summary import Summary, read_summary

_NO_SUMMARY = (
    "the job left no summary here. It was cancelled, or its workers do not share --output with "
    "this machine"
)


class PipelineFailed(RunStopped):
    """Its cause is what Beam raised, if it did."""


def launch(
    job: Job,
    command: graph.GraphCommand,
    runner: Runner,
    invocation: Invocation,
    frontend: Attendant,
) -> Summary | None:
    """None if the job was only built, to be run elsewhere."""
    for line in preflight(job, runner):
        frontend.tell(line)
    with tempfile.TemporaryDirectory(prefix="ampfill-") as scratch:
        if runner.is_template and runner.is_dataflow:
            use_own_image(runner.options)
        elif runner.starts_containers:
            ship_code(runner.options, scratch)
        pipeline = _new_pipeline(runner)
        graph.build(pipeline, job, command, RecordAndReport(job.record, invocation))
        if runner.only_builds:
            pipeline.run()
            return None
        return _outcome(job, frontend.run(pipeline, job, runner))


def _new_pipeline(runner: Runner) -> beam.Pipeline:
    # DirectRunner would pick an engine that fails on this graph.
    try:
        return beam.Pipeline(FnApiRunner() if runner.is_local else None, runner.options)
    except (ValueError, ImportError) as error:
        raise UsageError(f"Beam refused its options. {' '.join(str(error).split())}") from None


@dataclass(frozen=True)
class RecordAndReport:
    record: bytes
    invocation: Invocation

    def files(self, summary: Summary) -> dict[str, tuple[bytes, str]]:
        return {
            RECORD_NAME: (self.record, "application/json"),
            REPORT_NAME: (render_report(summary, self.invocation), REPORT_TYPE),
        }


def _outcome(job: Job, failure: Exception | None) -> Summary:
    """A stopped run may fail its job too, and the summary tells the two apart."""
    with contextlib.suppress(OSError):
        summary = read_summary(job.run.folder)
        # The summary is written before the ledger closes, so it may not know of a late failure.
        if summary.stop_reason or not failure:
            return summary
    cause = job.run.stop.known_cause
    # A remote runner's error holds the worker's traceback, which ends with the cause.
    text = str(failure or _NO_SUMMARY).strip()
    gist = " ".join((text.rpartition("\n")[2] if "Traceback" in text else text).split())[:500]
    raise PipelineFailed(
        (cause.message if cause else f"The run failed: {gist} (--verbose shows more).")
        + f" {about_rerun(job.run.progress.without_receipt)}"
    ) from failure
