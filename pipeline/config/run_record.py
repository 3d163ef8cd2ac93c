"""run.json: the settings that a replay takes over from the run that it replays."""

from dataclasses import fields
from typing import Any

import msgspec

from ampfill.pipeline.config.options import Options
from ampfill.transforms.core import jsontext
from ampfill.transforms.events.settings import MappingSource
from ampfill.transforms.read.formats.file_part import ReadSettings
from ampfill.transforms.runtime import storage

FILE_NAME = "run.json"
FORMAT_VERSION = 3
_INHERITED = [option.name for option in fields(Options) if option.metadata.get("inherited")]


class InputSettings(msgspec.Struct):
    flags: dict[str, Any]
    mapping: MappingSource
    reading: ReadSettings


class Replayed(msgspec.Struct):
    """The dead letters that a replay took: those of these runs, reasons and inputs."""

    runs: list[str]
    reasons: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()


class RunRecord(InputSettings):
    """The content of run.json. Its own settings are those of the run's first input."""

    format_version: int
    command: str
    inputs: dict[str, InputSettings] = {}
    """The settings of each input, if the inputs have names."""
    replayed: Replayed | None = None

    def settings_of(self, name: str) -> InputSettings:
        return self.inputs.get(name) or InputSettings(self.flags, self.mapping, self.reading)


def input_settings(
    options: Options, mapping: MappingSource, reading: ReadSettings
) -> InputSettings:
    flags = {name: getattr(options, name) for name in _INHERITED}
    flags["tracking_plan"] = tuple(map(storage.absolute, options.tracking_plan))
    return InputSettings(flags, mapping.stored(), reading)


def record_of(command: str, inputs: dict[str, InputSettings], replayed: Replayed | None) -> bytes:
    first, named = next(iter(inputs.values())), {} if "" in inputs else inputs
    record = RunRecord(
        first.flags, first.mapping, first.reading, FORMAT_VERSION, command, named, replayed
    )
    return jsontext.indented(msgspec.to_builtins(record))


def inherited_flags(record: InputSettings) -> dict[str, Any]:
    """Return the flags that a replay takes over. One that is not stored is at its default."""
    flags = ({name: getattr(Options, name) for name in _INHERITED} | record.flags).items()
    return {name: tuple(v) if type(v) is list else v for name, v in flags if name in _INHERITED}
