"""Who waits for a run: a person at a terminal, or a program that must be left as it was."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import apache_beam as beam

from pipeline.config.runner import Runner
from pipeline.display.progress import run_status, showing
from pipeline.display.terminal import say
from pipeline.job import Job
from transforms.core.errors import RunStopped
from transforms.runtime.stop import StopSignal


class Attendant(Protocol):
    def tell(self, *lines: str) -> None: ...

    def run(self, pipeline: beam.Pipeline, job: Job, runner: Runner) -> Exception | None:
        """Gives what the pipeline failed with."""


class AtTerminal:
    def tell(self, *lines: str) -> None:
        say(*lines)

    def run(self, pipeline: beam.Pipeline, job: Job, runner: Runner) -> Exception | None:
        with _stopping_on_signals(job.run.stop), _showing_progress(job, runner):
            return _failure_of(pipeline)


@dataclass(frozen=True)
class InProgram:
    prints: bool

    def tell(self, *lines: str) -> None:
        if self.prints:
            say(*lines)

    def run(self, pipeline: beam.Pipeline, job: Job, runner: Runner) -> Exception | None:
        """On another thread, so that what the program's signal handlers raise cannot cut it off."""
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
    """Beam would leave its Java process running until exit, and take over SIGINT for that."""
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
