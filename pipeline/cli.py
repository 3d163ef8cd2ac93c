"""The `ampfill` command. Beam is imported only by the commands that need it."""

import os
import sys
from collections.abc import Sequence

from ampfill.pipeline.display.terminal import complain
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.runtime.memory import fewer_collections, use_one_heap


def main(arguments: Sequence[str] | None = None, *, is_template: bool = False) -> int:
    """Run a command, and return its exit code."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or [""]
    use_one_heap()
    try:
        with fewer_collections():
            # Only now, as numpy and Arrow settle their threads and allocator when imported.
            from ampfill.pipeline.commands.registry import run_command

            return run_command(command, rest, is_template)
    except (UsageError, RunStopped) as error:
        complain(str(error))
        return error.exit_code
    except KeyboardInterrupt:
        complain("Interrupted. Run the same command again to go on.")
        return RunStopped.exit_code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return RunStopped.exit_code
