"""--config: flags in a YAML file, and inputs with names."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ampfill.pipeline.config.flags import Usage, advice_if_secret, comma_separated, parse_flags
from ampfill.pipeline.config.options import OF_ONE_INPUT, PATH_FLAGS, Options
from ampfill.pipeline.config.runner import beam_flags
from ampfill.pipeline.config.settings import read_text
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import show, suggestion
from ampfill.transforms.events.mapping.declared.spec import parse_yaml
from ampfill.transforms.events.mapping.presets.registry import PRESETS
from ampfill.transforms.runtime import storage

Flags = dict[str, Any]
_OPTIONS = {option.name: option for option in fields(Options)}
_SOURCES = ("input", "query")
_ONCE = (
    *("config", "only", "resend", "adopt_key", "allow_mapping_change"),
    *("repair", "repair_types", "export_complete", "remove", "deleted"),
)
_NAME = re.compile(r"\w[\w.-]{0,99}")


@dataclass(frozen=True)
class Configured:
    """A command's flags, with those of its config file beneath them."""

    flags: Flags
    inputs: dict[str, Flags]
    """All the flags of each input. A run's only input may have no name."""
    beam_arguments: list[str] = field(default_factory=list)
    input_names: tuple[str, ...] = ()
    """The names of the file's inputs, for a command that does not read them."""


def configured(usage: Usage, given: Flags) -> Configured:
    only = comma_separated(given.get("only", ()))
    taken = {option.name for option in usage.flags}
    reads_inputs = "query" in taken
    if "config" not in given:
        if only and reads_inputs:
            raise UsageError("--only picks among the inputs of a --config file.")
        return Configured(given, {"": given})
    try:
        shared, named, beam = _load(given["config"])
    except UsageError as error:
        raise UsageError(f"{given['config']}: {error}") from None
    # Other commands work on what was stored, with the settings that each input had then.
    kept = taken if reads_inputs else taken - OF_ONE_INPUT
    shared = {name: value for name, value in shared.items() if name in kept}
    if not (reads_inputs and named):
        if only and reads_inputs:
            raise UsageError(f"--only needs `inputs` in {given['config']}.")
        return Configured(_over(shared, given), {"": _over(shared, given)}, beam, tuple(named))
    for name in only:
        if name not in named:
            raise UsageError(f"--only cannot be {show(name)}. {suggestion(name, named)}")
    chosen = [name for name in named if name in only or not only]
    if chosen[1:] and (single := given.keys() & {*_SOURCES, "mapping"}):
        raise UsageError(f"--{min(single)} would apply to every input. Pick one with --only.")
    inputs = {name: _over(shared | named[name], given) for name in chosen}
    return Configured(shared | given, inputs, beam)


def despite_mistakes(names: Sequence[str], config: str) -> Flags:
    """Find what the config file says of some flags, even if something else in it is wrong."""
    path = storage.absolute(config)
    stored = _pairs(parse_yaml(read_text(path, "--config")), "The file")
    folder = path.rpartition("/")[0]
    return {name: _placed(name, str(stored[name]), folder) for name in names if name in stored}


def _over(stored: Flags, given: Flags) -> Flags:
    replaced = _SOURCES if given.keys() & set(_SOURCES) else ()
    return {name: value for name, value in stored.items() if name not in replaced} | given


def _load(path: str) -> tuple[Flags, dict[str, Flags], list[str]]:
    folder = storage.absolute(path).rpartition("/")[0]
    top = _pairs(parse_yaml(read_text(path, "--config")), "The file")
    named = {}
    for name, keys in _pairs(top.pop("inputs", {}), "`inputs`", respell=False).items():
        if not _NAME.fullmatch(name):
            raise UsageError(f"{show(name)} cannot name an input. Use letters, digits, _, . and -.")
        keys = _pairs({"input": keys} if isinstance(keys, str) else keys, f"The input {name}")
        for key in keys.keys() - OF_ONE_INPUT:
            advice = (
                "Move it to the top." if key in _OPTIONS else suggestion(key, sorted(OF_ONE_INPUT))
            )
            raise UsageError(f"The input {name} cannot have {show(key)}. {advice}")
        if not keys.keys() & set(_SOURCES):
            raise UsageError(f"The input {name} needs `input` or `query`.")
        named[name] = _flags(keys, folder)
    if named and top.keys() & set(_SOURCES):
        raise UsageError("It has both `inputs` and an input at the top. Move that under `inputs`.")
    foreign = {key: top.pop(key) for key in list(top) if key not in _OPTIONS}
    for key in foreign.keys() - beam_flags() if foreign else ():
        raise UsageError(_unknown(key))
    beam = [
        f"--{key}" if value is True and not beam_flags()[key] else f"--{key}={_text(key, value)}"
        for key, values in foreign.items()
        for value in (values if isinstance(values, list) else [values])
        if value is not False or beam_flags()[key]
    ]
    return _flags(top, folder), named, beam


def _unknown(key: str) -> str:
    if key == "notify_url":
        return f"No file of flags {advice_if_secret(key, prefix='')}"
    if re.search("key|secret|password", key):
        return f"{show(key)} is unknown. No file of flags holds a key: use `api_key_file`."
    return f"{show(key)} is unknown. {suggestion(key, ['inputs', *_OPTIONS])}"


def _pairs(given: Any, what: str, respell: bool = True) -> Flags:
    if not isinstance(given, dict):
        raise UsageError(f"{what} must hold `key: value` pairs.")
    if not respell:
        return {str(key): value for key, value in given.items()}
    if None in given:  # YAML reads both words of `null: NULL` as no value.
        words = given.pop(None)
        listed = words if isinstance(words, list) else [words]
        given["null"] = [
            one for word in listed for one in (("NULL", "null") if word is None else [word])
        ]
    return {str(k).lstrip("-").replace("-", "_"): v for k, v in given.items() if v is not None}


def _flags(keys: Flags, folder: str) -> Flags:
    """Parse a file's keys with the command line's own parser, so that both check values alike."""
    arguments = []
    for key, given in keys.items():
        if key in _ONCE:
            raise UsageError(f"--{key} is for one run. Give it on the command line.")
        texts = [_text(key, value) for value in (given if isinstance(given, list) else [given])]
        if key == "columns":
            texts = [",".join(texts)]
        elif texts[1:] and _OPTIONS[key].metadata["kind"] is not tuple:
            raise UsageError(f"{key} takes one value.")
        arguments += [f"--{key}={_placed(key, text, folder)}" for text in texts]
    return parse_flags(Usage("send", "", list(_OPTIONS.values())), arguments)[0]


def _text(key: str, value: Any) -> str:
    if isinstance(value, dict | list):
        raise UsageError(f"{key} takes text, a number or a list of them.")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _placed(key: str, text: str, folder: str) -> str:
    if key == "database" and (
        file := re.fullmatch(r"((?:sqlite|duckdb)[+\w]*:///)([^/:].*)", text)
    ):
        return file[1] + _placed("input", file[2], folder)
    is_name = (
        text in PRESETS if key == "mapping" else key == "query" and text[-4:].lower() != ".sql"
    )
    if key not in PATH_FLAGS or is_name or storage.is_remote(text) or text.startswith(("/", "~")):
        return text
    scheme, separator, rest = storage.join(folder, text).rpartition("://")
    return scheme + separator + posixpath.normpath(rest)
