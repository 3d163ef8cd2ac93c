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
_FORMAT_VERSION = 1
_INHERITED = [option.name for option in fields(Options) if option.metadata.get("inherited")]


class RunRecord(msgspec.Struct):
    format_version: int
    command: str
    flags: dict[str, Any]
    mapping: MappingSource
    reading: ReadSettings


def record_of(
    command: str, options: Options, mapping: MappingSource, reading: ReadSettings
) -> bytes:
    flags = {name: getattr(options, name) for name in _INHERITED}
    record = RunRecord(_FORMAT_VERSION, command, flags, mapping, reading)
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
            f"{run_dir} is not the folder of a run that ended: it has no {FILE_NAME}. Give one "
            "under OUTPUT/runs. After a crash, run the same `send` again instead."
        ) from None
    except (OSError, TypeError, msgspec.ValidationError) as error:
        raise UsageError(f"Cannot read {path}: {storage.explain(error)}.") from None


def inherited_flags(record: RunRecord) -> dict[str, Any]:
    flags = record.flags.items()
    return {name: tuple(v) if type(v) is list else v for name, v in flags if name in _INHERITED}
