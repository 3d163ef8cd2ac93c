"""The `ampfill` command. Beam is imported only by the commands that need it."""

import os
import sys
from collections.abc import Sequence
from importlib import metadata

from pipeline.commands.command import Arguments
from pipeline.commands.table import COMMANDS, load_command
from pipeline.config.flags import parse_flags
from pipeline.display.terminal import complain, say
from transforms.core.errors import RunStopped, UsageError
from transforms.core.names import suggestion
from transforms.runtime.garbage import fewer_collections, keep_heaps_small

_USAGE = [
    "usage: ampfill COMMAND [flags]",
    "",
    "Move event history from warehouse exports into Amplitude, with every row accounted for.",
    "",
    *(f"  {name:9}{usage.purpose}" for name, usage in COMMANDS.items()),
    "",
    "`ampfill COMMAND --help` lists a command's flags. Beam's own options pass through.",
    "Exit codes: 0 done, 3 done with dead letters, 1 stopped early, 2 bad usage or input.",
]


def main(arguments: Sequence[str] | None = None, *, is_template: bool = False) -> int:
    """Run a command, and return its exit code."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    keep_heaps_small()
    try:
        with fewer_collections():
            return _dispatch(command, rest, is_template)
    except (UsageError, RunStopped) as error:
        complain(str(error))
        return error.exit_code
    except KeyboardInterrupt:
        complain("Interrupted. Run the same command again to go on.")
        return RunStopped.exit_code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return RunStopped.exit_code


def _dispatch(command: str, arguments: list[str], is_template: bool) -> int:
    if command in ("", "-h", "--help", "help"):
        say(*_USAGE, to=sys.stdout if command else sys.stderr)
        return 0 if command else UsageError.exit_code
    if command == "--version":
        say(f"ampfill {metadata.version('ampfill')}")
        return 0
    if command not in COMMANDS:
        name = command.partition("=")[0][:20]
        raise UsageError(f"{name!r} is not a command. {suggestion(name, COMMANDS)}")

    given, others = parse_flags(COMMANDS[command], arguments)
    return load_command(command).run(Arguments(given, others, is_template))
