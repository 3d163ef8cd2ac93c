"""The Flex Template's entry. The launcher passes each parameter once, as --name=value."""

import re
import sys
from dataclasses import fields

from ampfill.pipeline.cli import main
from ampfill.pipeline.config.options import Options

_COMMAND = "--command="
_LISTS = {f"--{option.name}" for option in fields(Options) if option.metadata["kind"] is tuple}


def launch(arguments: list[str]) -> int:
    # A parameter that was left blank in the console arrives with an empty value.
    given = [argument for argument in arguments if argument.partition("=")[1:] != ("=", "")]
    commands = [one.removeprefix(_COMMAND) for one in given if one.startswith(_COMMAND)]
    flags = [flag for one in given if not one.startswith(_COMMAND) for flag in _as_flags(one)]
    return main([commands[-1] if commands else "send", *flags], is_template=True)


def _as_flags(parameter: str) -> list[str]:
    """gcloud splits parameters at commas, so a list may have semicolons instead."""
    name, _, value = parameter.partition("=")
    if name == "--columns" and "," not in value:
        return [parameter.replace(";", ",")]
    if name not in _LISTS:
        return [parameter]
    items = re.split(r";(?=\w+://)" if name == "--input" else ";", value)
    return [f"{name}={item.strip()}" for item in items]


if __name__ == "__main__":
    sys.exit(launch(sys.argv[1:]))
