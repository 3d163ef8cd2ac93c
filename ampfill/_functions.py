"""The commands `send` and `check`, as functions."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from ampfill._keywords import RunKeywords
from ampfill._logs import logging_left_alone
from ampfill._signatures import with_keywords
from pipeline.commands.check import Check
from pipeline.commands.command import Arguments
from pipeline.commands.pipeline_command import PipelineCommand
from pipeline.commands.send import Send
from pipeline.commands.table import COMMANDS
from pipeline.config.keywords import flags_from
from pipeline.display.advice import Call
from pipeline.display.closing import closing_lines, question_lines
from pipeline.display.terminal import printable
from pipeline.runners.attendants import InProgram
from pipeline.runners.launch import launch
from transforms.core.errors import UsageError
from transforms.outcomes.summary import Summary


@with_keywords(COMMANDS["send"].flags)
def send(*, beam_options: Sequence[str] = (), **keywords: Unpack[RunKeywords]) -> Summary:
    """Read exports, map their rows to events, and deliver those that are new.

        summary = ampfill.send(input="exports/", output="state/")

    The keywords are the flags of `ampfill send`. `mapping` may also be a dict or a function, and
    `verbose=True` prints what the command would. `beam_options` is a list of Beam's own flags. The
    key comes from AMPLITUDE_API_KEY, `api_key_file` or `api_key_secret`.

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
    if not isinstance(beam, list | tuple) or not all(isinstance(one, str) for one in beam):
        raise UsageError('`beam_options` takes a list of flags, such as ["--project=acme"].')
    with logging_left_alone():
        given = flags_from(keywords, command.usage.flags)
        job, runner = command.plan(Arguments(given, list(beam)), is_from_python=True)
        if runner.only_builds:
            raise UsageError("A job that is only built has no summary. Build it with the command.")
        call = Call(command.usage.name, given, list(beam), job.run.folder)
        frontend = InProgram(prints=given.get("verbose", False))
        summary = launch(job, command, runner, call, frontend)
    assert summary
    if summary.exit_code == UsageError.exit_code:
        lines = [str(summary.stop_reason), *question_lines(summary)]
        raise UsageError("\n".join(map(printable, lines)), summary=summary)
    frontend.tell(*filter(None, [summary.stop_reason]), *closing_lines(summary, call))
    return summary
