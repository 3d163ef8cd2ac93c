"""The commands. Each module is imported only when it runs, so that `--help` needs no Beam."""

from dataclasses import fields
from pkgutil import resolve_name

from pipeline.commands.command import Command
from pipeline.config.flags import Usage
from pipeline.config.options import options_of
from pipeline.sandbox.settings import SandboxSettings

_EXAMPLES = {
    "send": "--input exports/ --mapping mapping.yaml --api_key_file amplitude.key",
    "check": "--input exports/ --limit 10000",
    "init": "--input orders.csv > orders.yaml",
    "replay": "--input ampfill-output --reason id_too_short --min_id_length 3",
    "verify": "--output ampfill-output --repair",
    "status": "--output ampfill-output --json",
}


def _usage(name: str, purpose: str) -> Usage:
    return Usage(name, purpose, options_of(name), _EXAMPLES.get(name, ""))


_TABLE = {
    "send:Send": _usage("send", "Read exports, map rows to events, and deliver them."),
    "check:Check": _usage(
        "check", "Do all but the sending: write the exact events, and profile them."
    ),
    "init.command:Init": _usage("init", "Print a draft mapping from a sample of the input."),
    "replay:Replay": _usage("replay", "Send dead letters again: one run's, or all that are open."),
    "verify:Verify": _usage("verify", "Look for the sent events in Amplitude's export."),
    "status:Status": _usage("status", "Say what a sync has sent, and what is still open."),
    "sandbox:ServeSandbox": Usage(
        "sandbox", "Serve a local stand-in for the destinations.", fields(SandboxSettings)
    ),
    "demo.command:Demo": _usage("demo", "Send the bundled example export to a sandbox."),
}
COMMANDS = {usage.name: usage for usage in _TABLE.values()}


def load_command(name: str) -> Command:
    [place] = (place for place, usage in _TABLE.items() if usage.name == name)
    command: Command = resolve_name(f"{__package__}.{place}")(COMMANDS[name])
    return command
