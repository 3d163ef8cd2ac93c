"""Command-line flags, from dataclasses whose fields describe themselves."""

import argparse
import math
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import Field, fields
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

from ampfill.pipeline.config.options import GROUPS, OF_ONE_INPUT, Options, options_of
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import nearest

_METAVARS = {int: "N", float: "N", str: "TEXT", tuple: "TEXT", bool: "true|false"}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


class Usage(NamedTuple):
    """A command, as the command line knows it."""

    name: str
    purpose: str
    flags: Sequence[Field[Any]]
    example: str = ""
    operand: str = ""
    """The name of the one value that the command takes without a flag, if any."""


def comma_separated(given: Iterable[str]) -> tuple[str, ...]:
    """List the names of a flag that may be repeated, and may hold several each time."""
    return tuple(name.strip() for names in given for name in names.split(","))


def in_groups(flags: Sequence[Field[Any]]) -> dict[str, list[Field[Any]]]:
    by_name = {option.name: option for option in flags}
    if not set(flags) <= set(fields(Options)):
        return {"Flags": list(flags)}
    groups = {
        title: [by_name[n] for n in names.split() if n in by_name]
        for title, names in GROUPS.items()
    }
    return {title: options for title, options in groups.items() if options}


def parse_flags(usage: Usage, arguments: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The values of the flags that were given, and the arguments that are not ours."""
    declared = usage.flags
    example = f"\n\nExample:\n  ampfill {usage.name} {usage.example}".rstrip()
    parser = Parser(
        f"ampfill {usage.name}",
        " ".join(filter(None, ["%(prog)s", usage.operand, "[flags]"])),
        description=usage.purpose + example,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    parser.add_argument("-h", "--help", action="help", help=argparse.SUPPRESS)
    for title, options in in_groups(declared).items():
        group = parser.add_argument_group(title)
        for option in options:
            group.add_argument(f"--{option.name}", default=argparse.SUPPRESS, **_argument(option))
    known, rest = parser.parse_known_args(respelled(arguments, (f"--{o.name}" for o in declared)))
    return {name: tuple(v) if type(v) is list else v for name, v in vars(known).items()}, rest


def split_operand(usage: Usage, arguments: list[str]) -> tuple[str, list[str]]:
    """Take a command's operand out of its arguments.

    It comes first, or last after `--`. Anywhere else, it must be all that no flag takes.
    """
    if not usage.operand:
        return "", arguments
    if arguments[-2:-1] == ["--"]:
        return arguments[-1], arguments[:-2]
    if arguments and not arguments[0].startswith("-"):
        return arguments[0], arguments[1:]
    # Or a boolean flag would take the operand for its value.
    booleans = [f"--{one.name}" for one in usage.flags if one.metadata["kind"] is bool]
    arguments = [
        f"{one}=true" if one in booleans and following.lower() not in ("true", "false") else one
        for one, following in pairwise([*respelled(arguments, booleans), ""])
    ]
    given, others = parse_flags(usage, arguments)
    if len(others) != 1 or others[0].startswith("-"):
        raise UsageError(f"Give the {usage.operand} first: ampfill {usage.name} {usage.example}")
    return others[0], as_arguments(given)


def respelled(arguments: Sequence[str], known: Iterable[str]) -> list[str]:
    """Replace the hyphens in known flags with underscores, as Beam spells them."""
    known = set(known)

    def respell(flag: re.Match[str]) -> str:
        spelled = "--" + flag[1].replace("-", "_")
        return spelled if spelled in known else flag[0]

    return [re.sub(r"^--([\w-]+)", respell, argument) for argument in arguments]


def refuse_unknown(arguments: Sequence[str], usage: Usage, others: Iterable[str] = ()) -> None:
    """Refuse unknown flags. No value is repeated, as a mistaken flag may have been given a key."""
    if not arguments:
        return
    if not arguments[0].startswith("-"):
        raise UsageError(f"A value has no flag before it. See `ampfill {usage.name} --help`.")
    flag = arguments[0].partition("=")[0][:60]
    name = flag.lstrip("-").replace("-", "_")
    if about_secret := advice_if_secret(name):
        advice = f"No flag {about_secret}"
    elif any(option.name == name for option in fields(Options)) and flag.startswith("--"):
        advice = f"It does not apply to `{usage.name}`."
    else:
        ours = [f"--{option.name}" for option in usage.flags]
        match = nearest(flag, ours, 0.75) or nearest(flag, [*others, *ours])
        advice = f"Did you mean {match}?" if match else f"See `ampfill {usage.name} --help`."
    raise UsageError(f"Unknown flag {flag}. {advice}")


def advice_if_secret(name: str, prefix: str = "--") -> str:
    """If a name sounds like a secret's, end a sentence that begins with "No flag"."""
    if re.fullmatch("(api_|amplitude_api_|pipeline_)?key|secret", name):
        ours = f"{prefix}api_key"
        return f"takes a key: set AMPLITUDE_API_KEY, or use {ours}_file or {ours}_secret."
    if name in ("secret_key", "database_password", "password", "notify_url"):
        ours = prefix + ("database_password" if name == "password" else name)
        return f"takes a secret: use {ours}_file or {ours}_secret, or the environment."
    return ""


def as_arguments(given: dict[str, Any]) -> list[str]:
    """Write these values as the flags that give them."""
    arguments = []
    for name, value in given.items():
        if isinstance(value, bool):
            arguments.append(f"--{name}" if value else f"--{name}=false")
        else:
            values = value if isinstance(value, tuple) else [value]
            texts = [f"{one:.12g}" if isinstance(one, float) else str(one) for one in values]
            arguments += [f"--{name}", *texts]
    return arguments


def draft_command(options: Options) -> str:
    """The command that drafts a mapping for this input."""
    given = {
        one.name: getattr(options, one.name)
        for one in options_of("init")
        if one.name in OF_ONE_INPUT and getattr(options, one.name) != one.default
    }
    return f"{shlex.join(['ampfill', 'init', *as_arguments(given)])} > mapping.yaml"


def default_text(option: Field[Any]) -> str:
    default = option.default
    if isinstance(default, bool):
        return "true" if default else ""
    if isinstance(default, tuple):
        return ", ".join(default)
    return "" if default is None else str(default)


def _argument(option: Field[Any]) -> dict[str, Any]:
    kind, default = option.metadata["kind"], default_text(option)
    help_text = option.metadata["help"] + (f" Default: {default}." if default else "")
    argument: dict[str, Any] = {"help": help_text.replace("%", "%%"), "metavar": _METAVARS[kind]}
    if choices := option.metadata.get("choices"):
        return argument | {"choices": choices, "type": str.lower, "metavar": "|".join(choices)}
    if kind is bool:
        return argument | {"nargs": "?", "const": True, "type": _boolean}
    if kind is tuple:
        return argument | {"nargs": "+", "action": "extend"}
    return argument | {"type": str if kind is str else _number(option)}


def _boolean(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError("takes true or false")
    return text.lower() == "true"


def _number(option: Field[Any]) -> Callable[[str], float]:
    kind, most = option.metadata["kind"], option.metadata.get("most", math.inf)
    may_be_zero = "above" not in option.metadata

    def parse(text: str) -> float:
        try:
            number: float = kind(text)
        except ValueError:
            number = math.nan
        if not (0 <= number <= min(most, 1e18)) or (number == 0 and not may_be_zero):
            wanted = "a whole number" if kind is int else "a number"
            lowest = "of 0 or more" if may_be_zero else "above 0"
            highest = "" if math.isinf(most) else f", up to {most:,}"
            raise argparse.ArgumentTypeError(f"takes {wanted} {lowest}{highest}")
        return number

    return parse
