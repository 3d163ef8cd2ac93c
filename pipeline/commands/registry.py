"""What a command is, and the list of them.

Each command's module is imported only when it runs, so that `--help` needs no Beam.
"""

import contextlib
import logging
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from importlib import metadata
from pkgutil import resolve_name
from typing import Any

from ampfill.pipeline.config.flags import Usage, parse_flags, split_operand
from ampfill.pipeline.config.options import ALERTING, options_of
from ampfill.pipeline.display.terminal import say
from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import suggestion


@dataclass(frozen=True)
class Arguments:
    flags: dict[str, Any]
    """The value of each of the command's flags that was given."""
    others: list[str] = field(default_factory=list)
    """The other arguments, which are Beam's options or mistakes."""
    is_template: bool = False
    operand: str = ""


@dataclass(frozen=True)
class Command(ABC):
    usage: Usage

    @abstractmethod
    def run(self, arguments: Arguments) -> int:
        """Run the command, and return its exit code. Raises UsageError or RunStopped."""


_EXAMPLES = {
    "send": "--input exports/ --mapping mapping.yaml --api_key_file amplitude.key",
    "check": "--input exports/ --limit 10000",
    "init": "--input orders.csv > orders.yaml",
    "replay": "--input ampfill-output --reason id_too_short --min_id_length 3",
    "verify": "--output ampfill-output --repair",
    "suppress": "--output ampfill-output --input erased.txt",
    "find": "A-1042 --input exports/ --mapping mapping.yaml",
    "forget": "20250301T031700.512Z-5f3a9c --output ampfill-output",
    "status": "--output ampfill-output --json",
}


def _usage(name: str, purpose: str, operand: str = "") -> Usage:
    return Usage(name, purpose, options_of(name), _EXAMPLES.get(name, ""), operand)


_TABLE = {
    "send:Send": _usage("send", "Read exports, map rows to events, and deliver them."),
    "send:Check": _usage(
        "check", "Do all but the sending: write the exact events, and profile them."
    ),
    "init.command:Init": _usage("init", "Print a draft mapping from a sample of the input."),
    "replay:Replay": _usage("replay", "Send dead letters again: one run's, or all that are open."),
    "verify:Verify": _usage("verify", "Look for the sent events in Amplitude's export."),
    "suppress:Suppress": _usage(
        "suppress", "Never send these people's events, and erase them from the output folder."
    ),
    "status:Status": _usage("status", "Say what a sync has sent, and what is still open."),
    "find:Find": _usage("find", "Say what became of each row that holds a value.", "TEXT"),
    "forget:Forget": _usage(
        "forget", "Say how to delete a run's events, and then let them be sent again.", "RUN_ID"
    ),
    "sandbox:ServeSandbox": Usage(
        "sandbox", "Serve a local stand-in for the destinations.", fields(SandboxSettings)
    ),
    "demo:Demo": _usage("demo", "Send the bundled example export to a sandbox."),
}
COMMANDS = {usage.name: usage for usage in _TABLE.values()}
_USAGE = [
    "usage: ampfill COMMAND [flags]",
    "",
    "Move event history from warehouse exports into Amplitude, with every row accounted for.",
    "",
    *(f"  {name:10}{usage.purpose}" for name, usage in COMMANDS.items()),
    "",
    "`ampfill COMMAND --help` lists a command's flags. Beam's own options pass through.",
    "Exit codes: 0 done, 3 done with dead letters, 1 stopped early, 2 a question or bad usage.",
]


def load_command(name: str) -> Command:
    [place] = (place for place, usage in _TABLE.items() if usage.name == name)
    command: Command = resolve_name(f"{__package__}.{place}")(COMMANDS[name])
    return command


def run_command(command: str, arguments: list[str], is_template: bool) -> int:
    if command in ("", "-h", "--help", "help"):
        say(*_USAGE, to=sys.stdout if command else sys.stderr)
        return 0 if command else UsageError.exit_code
    if command == "--version":
        say(f"ampfill {metadata.version('ampfill')}")
        return 0
    if command not in COMMANDS:
        name = command.partition("=")[0][:20]
        raise UsageError(f"{name!r} is not a command. {suggestion(name, COMMANDS)}")

    operand, arguments = split_operand(COMMANDS[command], arguments)
    given, others = _parsed(COMMANDS[command], arguments)
    is_verbose = given.get("verbose") or is_template
    logging.basicConfig(level=logging.INFO if is_verbose else logging.CRITICAL)
    logging.captureWarnings(True)
    return load_command(command).run(Arguments(given, others, is_template, operand))


def _parsed(usage: Usage, arguments: list[str]) -> tuple[dict[str, Any], list[str]]:
    try:
        return parse_flags(usage, arguments)
    except UsageError:
        if usage.name not in ALERTING:
            raise
        from ampfill.pipeline.runners.failures import REPORTING_FLAGS, reporting_failure

        flags = [one for one in usage.flags if one.name in REPORTING_FLAGS]
        given: dict[str, Any] = {}
        with contextlib.suppress(UsageError):
            given, _ = parse_flags(usage._replace(flags=flags), arguments)
        with reporting_failure(usage.name, given):
            raise
