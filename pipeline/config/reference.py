"""The files that are generated from declarations in the code. `make generate` writes them."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from ampfill.pipeline.config.flags import default_text, in_groups
from ampfill.pipeline.config.keywords import annotation_of
from ampfill.pipeline.config.options import RUNS, Options, options_for_given_rows, options_of
from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.transforms.core.doubts import KINDS, OF_BAD_ROWS, Outcome

_GENERATED = "<!-- Generated from the code by `make generate`. -->"
_PATTERNS = {int: "^[0-9]+$", float: "^[0-9]+([.][0-9]+)?$", bool: "^(true|false)$"}
_SECRET_PATTERN = "^projects/[^/]+/secrets/[^/]+(/versions/[^/]+)?$"
_PATH_PATTERNS = {
    "input": "^(gs|s3|bq|iceberg)://.+$",
    "output": "^(gs|s3)://.+$",
    "config": "^(gs|s3)://.+$",
    "api_key_file": "^(gs|s3)://.+$",
    "api_key_secret": _SECRET_PATTERN,
    "notify_url_file": "^(gs|s3)://.+$",
    "notify_url_secret": _SECRET_PATTERN,
    "tracking_plan": "^(gs|s3)://.+$",
    "endpoint": "^https://.+$",
}


_KEYWORDS_HEAD = '''\
"""The keywords' types. Generated from pipeline/config/options.py by `make generate`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, timedelta, tzinfo
from os import PathLike
from typing import Any, Protocol, TypedDict

ToEvents = Callable[..., Mapping[str, Any] | Iterable[Mapping[str, Any]] | None]


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Table = ArrowStream | Iterable[Any]'''


def generated_files() -> dict[str, str]:
    return {
        "templates/metadata.json": json.dumps(_template_metadata(), indent=2) + "\n",
        "ampfill/_keywords.py": "\n".join(_keywords_module()) + "\n",
        "docs/flags.md": "\n".join(_flags_page()) + "\n",
        "docs/reasons.md": "\n".join(_reasons_page()) + "\n",
    }


def _template_metadata() -> dict[str, Any]:
    command = {
        "name": "command",
        "label": "Command",
        "helpText": f"One of {', '.join(RUNS)}. Default: send.",
        "isOptional": True,
        "regexes": [f"^({'|'.join(RUNS)})$"],
    }
    return {
        "name": "ampfill",
        "description": "Backfill or sync events and profiles from files or tables into Amplitude.",
        "parameters": [
            command,
            *(_parameter(o) for o in fields(Options) if {*RUNS} & {*o.metadata["commands"]}),
        ],
    }


def _parameter(option: Field[Any]) -> dict[str, Any]:
    choices, default = option.metadata["choices"], default_text(option)
    pattern = _PATH_PATTERNS.get(option.name) or _PATTERNS.get(option.metadata["kind"])
    pattern = f"^({'|'.join(choices)})$" if choices else pattern
    return {
        "name": option.name,
        "label": option.name.replace("_", " ").capitalize(),
        "helpText": option.metadata["help"]
        + " Separate several with semicolons." * (option.metadata["kind"] is tuple)
        + (f" Default: {default}." if default else ""),
        "isOptional": True,
        **({"regexes": [pattern]} if pattern else {}),
    }


def _keywords_module() -> Iterator[str]:
    yield _KEYWORDS_HEAD
    of_sink = options_for_given_rows()
    for heading, options in {
        "WriteKeywords(TypedDict": of_sink,
        "RunKeywords(WriteKeywords": [one for one in options_of("send") if one not in of_sink],
    }.items():
        yield from ("", "", f"class {heading}, total=False):")
        for option in options:
            tables = " | Table" * (option.name == "input")
            yield f"    {option.name}: {annotation_of(option)}{tables} | None"


def _flags_page() -> Iterator[str]:
    yield from ("# Flags", "", _GENERATED, "")
    yield "Write `--name value` or `--name=value`, with underscores or hyphens. A boolean takes an"
    yield "optional `true` or `false`. Beam's own options pass through, except that `send` refuses"
    yield "`--dry_run` and `--template_location` where they would not keep it from sending."
    yield f"A flag that lists no commands is for {', '.join(f'`{name}`' for name in RUNS)}."
    yield "`find` takes all the flags of `check`."
    yield "A replay takes the flags marked † from the run that it replays, unless they are given."
    for title, options in in_groups(fields(Options)).items():
        yield from ("", f"## {title}", "")
        yield from _table(
            ("Flag", "Commands", "Meaning"),
            ((_flag_name(o), _commands(o), _meaning(o)) for o in options),
        )
    yield from ("", "## `ampfill sandbox`", "")
    rows = ((_flag_name(o), _meaning(o)) for o in fields(SandboxSettings))
    yield from _table(("Flag", "Meaning"), rows)


def _flag_name(option: Field[Any]) -> str:
    return f"`--{option.name}`" + (" †" if option.metadata.get("inherited") else "")


def _meaning(option: Field[Any]) -> str:
    choices = ", ".join(f"`{choice}`" for choice in option.metadata.get("choices", ()))
    default = default_text(option)
    more = (choices and f"One of {choices}.", default and f"Default: {default}.")
    return " ".join([option.metadata["help"], *filter(None, more)])


def _commands(option: Field[Any]) -> str:
    commands = option.metadata["commands"]
    return "" if commands == RUNS else ", ".join(commands)


_OUTCOMES = {
    Outcome.QUESTION: (
        "Questions",
        "A question stops the run with nothing sent, until it is answered. In a sync, one that is "
        "about [only a few events](questions.md#in-a-nightly-sync) holds those in its place.",
    ),
    Outcome.HELD: (
        "Held rows",
        "These rows become dead letters with the kind as their reason, and the others go. "
        "`--accept KIND` sends them as they are.",
    ),
    Outcome.MENDED: ("Mended", "ampfill takes the one right reading, and counts the rows."),
    Outcome.NOTE: ("Notes", "The events go as they are, and the report has a line for each kind."),
}


def _reasons_page() -> Iterator[str]:
    yield from ("# Doubts and dead-letter reasons", "", _GENERATED, "")
    yield "Each kind of doubt has one of [four outcomes](questions.md). These codes are stable."
    for outcome, (title, about) in _OUTCOMES.items():
        yield from ("", f"## {title}", "", about, "")
        yield from _table(("Kind", "Meaning"), ((f"`{k}`", v) for k, v in KINDS[outcome].items()))
    yield from ("", "## Other dead letters", "")
    yield "`unreadable_file`, `server_error` and `daily_quota` are retryable: the same command, run"
    yield from ("later, can deliver them.", "")
    yield from _table(("Reason", "Cause and fix"), ((f"`{k}`", v) for k, v in OF_BAD_ROWS.items()))


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    for cells in (header, ("---",) * len(header), *rows):
        yield f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    for name, content in generated_files().items():
        Path(name).write_text(content, "utf-8")
