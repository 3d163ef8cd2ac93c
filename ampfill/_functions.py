"""The commands `send` and `check`, as functions that leave the calling program as it was."""

import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike, fspath
from typing import Any, Unpack

from ampfill._keywords import RunKeywords
from ampfill.pipeline.commands.registry import COMMANDS, Arguments
from ampfill.pipeline.commands.send import Check, PipelineCommand, Send
from ampfill.pipeline.config.keywords import flags_from, with_keywords
from ampfill.pipeline.display.advice import Call
from ampfill.pipeline.display.closing import closing_lines, question_lines
from ampfill.pipeline.display.terminal import printable
from ampfill.pipeline.runners.failures import REPORTING_FLAGS, reporting_failure
from ampfill.pipeline.runners.launch import LibraryFrontend, launch
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.read.memory import MemoryTable
from ampfill.transforms.results.summary import Summary


class _StandIn(logging.Handler):
    """While the root logger has a handler, Beam's calls of `basicConfig` do nothing."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)

    def emit(self, record: logging.LogRecord) -> None:
        """The program's own warnings still go where they would have gone."""
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger and all(isinstance(one, _StandIn) for one in logger.handlers):
            logger = logger.parent
        if logger is None and logging.lastResort and "apache_beam" not in record.pathname:
            logging.lastResort.handle(record)


_stand_in, _lock, _calls = _StandIn(), threading.Lock(), set[object]()


@contextmanager
def logging_left_alone() -> Iterator[None]:
    root, call = logging.getLogger(), object()
    with _lock:
        _calls.add(call)
        if not root.handlers:
            root.addHandler(_stand_in)
    try:
        yield
    finally:
        with _lock:
            _calls.remove(call)
            if not _calls:
                root.removeHandler(_stand_in)


@with_keywords(COMMANDS["send"].flags)
def send(*, beam_options: Sequence[str] = (), **keywords: Unpack[RunKeywords]) -> Summary:
    """Read exports, map their rows to events, and deliver those that are new.

        summary = ampfill.send(input="exports/", output="state/")

    The keywords are the flags of `ampfill send`. `input` may also be a DataFrame, an Arrow stream
    or an iterable of dicts, and `mapping` a dict or a function. `verbose=True` prints what the
    command would. `beam_options` is a list of Beam's own flags. The key comes from
    AMPLITUDE_API_KEY, `api_key_file` or `api_key_secret`.

    Returns:
        The run's summary. Its `exit_code` is 0, or 3 if there are dead letters, or 1 if the run
        stopped early, as `stop_reason` then explains. Calling again is always safe.

    Raises:
        UsageError: A keyword, the mapping or the input is wrong, or the run has questions, and
            nothing was sent. The questions are in its message, and in `summary.questions`.
        RunStopped: The run failed before it could write a summary.
    """
    return _run(Send(COMMANDS["send"]), keywords, beam_options)


@with_keywords(COMMANDS["check"].flags)
def check(*, beam_options: Sequence[str] = (), **keywords: Unpack[RunKeywords]) -> Summary:
    """Do all that `send` does but the sending. It needs no key.

    It takes, returns and raises the same. The summary's `delivered` counts the events that would
    be sent, and those are in OUTPUT/runs/RUN_ID/events.
    """
    return _run(Check(COMMANDS["check"]), keywords, beam_options)


def _run(command: PipelineCommand, keywords: Mapping[str, Any], beam: Sequence[str]) -> Summary:
    # These are needed even if another keyword is wrong.
    paths = {
        n: fspath(v)
        for n, v in keywords.items()
        if n in REPORTING_FLAGS and isinstance(v, str | PathLike)
    }
    with logging_left_alone(), reporting_failure(command.usage.name, paths):
        if not isinstance(beam, list | tuple) or not all(isinstance(one, str) for one in beam):
            raise UsageError('`beam_options` takes a list of flags, such as ["--project=acme"].')
        table = MemoryTable(keywords["input"]) if _has_a_table(keywords) else None
        keywords = {**keywords, "input": table.address} if table else keywords
        given = flags_from(keywords, command.usage.flags)
        job, runner = command.plan(Arguments(given, list(beam)), is_from_python=True, table=table)
        if runner.only_builds:
            raise UsageError("A job that is only built has no summary. Build it with the command.")
        call = Call(command.usage.name, given, list(beam), job.run.folder)
        frontend = LibraryFrontend(prints=given.get("verbose", False))
        summary = launch(job, command, runner, call, frontend)
    assert summary
    if summary.exit_code == UsageError.exit_code:
        lines = [str(summary.stop_reason), *question_lines(summary)]
        raise UsageError("\n".join(map(printable, lines)), summary=summary)
    frontend.tell(*filter(None, [summary.stop_reason]), *closing_lines(summary, call))
    return summary


def _has_a_table(keywords: Mapping[str, Any]) -> bool:
    """Whether `input` is rows, and not paths. An empty list is a table if nothing else is read."""
    given = keywords.get("input")
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        if not given:
            return not (keywords.get("query") or keywords.get("config"))
        given = given[0]
    return not isinstance(given, str | bytes | PathLike | None)
