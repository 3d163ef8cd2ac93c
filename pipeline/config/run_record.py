"""run.json: the settings that a replay takes over from the run that it replays."""

from dataclasses import fields
from typing import Any

import msgspec

from pipeline.config.options import Options
from transforms.core import jsontext
from transforms.core.errors import UsageError
from transforms.events.settings import MappingSource
from transforms.read.formats.file_part import ReadSettings
from transforms.runtime import storage

FILE_NAME = "run.json"
_FORMAT_VERSION = 2
_FORMER_DEFAULTS = (("skip_user_properties_sync", False), ("order", "any"))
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
    """Its own settings are those of its first input."""

    format_version: int
    command: str
    inputs: dict[str, InputSettings] = {}
    """Empty unless the inputs have names."""
    replayed: Replayed | None = None

    def settings_of(self, name: str) -> InputSettings:
        return self.inputs.get(name) or InputSettings(self.flags, self.mapping, self.reading)


def input_settings(
    options: Options, mapping: MappingSource, reading: ReadSettings
) -> InputSettings:
    flags = {name: getattr(options, name) for name in _INHERITED}
    return InputSettings(flags, mapping.stored(), reading)


def record_of(command: str, inputs: dict[str, InputSettings], replayed: Replayed | None) -> bytes:
    first, named = next(iter(inputs.values())), {} if "" in inputs else inputs
    # The first release would replay every input with the first one's mapping.
    version = _FORMAT_VERSION if named else 1
    record = RunRecord(first.flags, first.mapping, first.reading, version, command, named, replayed)
    return jsontext.indented(msgspec.to_builtins(record))


def read_record(run_dir: str) -> RunRecord:
    path = storage.join(run_dir, FILE_NAME)
    try:
        stored = jsontext.loads_object(storage.read(path))
        if stored.get("format_version", 0) > _FORMAT_VERSION:
            raise UsageError(f"{run_dir} was written by a newer ampfill. Upgrade this one.")
        return msgspec.convert(stored, RunRecord)
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(
            f"{run_dir} is not the folder of a run that ended: it has no {FILE_NAME}. Give an "
            "output folder, or one under OUTPUT/runs. After a "
            "crash, run the same `send` again instead."
        ) from None
    except (OSError, TypeError, msgspec.ValidationError) as error:
        raise UsageError(f"Cannot read {path}: {storage.explain(error)}.") from None


def inherited_flags(record: InputSettings) -> dict[str, Any]:
    """A flag that its release did not have is at its default."""
    stored = record.flags
    if "accept" not in stored:  # Before 3.0 these were the defaults, and so nobody's choice.
        stored = {name: v for name, v in stored.items() if (name, v) not in _FORMER_DEFAULTS}
    flags = ({name: getattr(Options, name) for name in _INHERITED} | stored).items()
    return {name: tuple(v) if type(v) is list else v for name, v in flags if name in _INHERITED}
