"""run.json: the settings that a replay takes over from the run that it replays."""

from dataclasses import fields
from typing import Any

import msgspec

from pipeline.config.options import Options
from transforms.core import dead_letters, jsontext
from transforms.core.errors import UsageError
from transforms.core.names import suggestion
from transforms.destinations.table import DESTINATIONS
from transforms.events.settings import MappingSource
from transforms.outcomes.meanings import REASONS
from transforms.read.files.input import FileInput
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


def replayed_run(given: dict[str, Any]) -> tuple[str, RunRecord]:
    if len(given.get("input", ())) != 1:
        raise UsageError("replay takes one run's folder: --input ampfill-output/runs/RUN_ID.")
    run_dir = (
        storage.absolute(given["input"][0]).rstrip("/").removesuffix(f"/{dead_letters.FOLDER}")
    )
    path = storage.join(run_dir, FILE_NAME)
    try:
        stored = jsontext.loads_object(storage.read(path))
        if stored.get("format_version", 0) > _FORMAT_VERSION:
            raise UsageError(f"{run_dir} was written by a newer ampfill. Upgrade this one.")
        return run_dir, msgspec.convert(stored, RunRecord)
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(
            f"{run_dir} is not the folder of a run that ended: it has no {FILE_NAME}. Give one "
            "under OUTPUT/runs. After a crash, run the same `send` again instead."
        ) from None
    except (OSError, TypeError, msgspec.ValidationError) as error:
        raise UsageError(f"Cannot read {path}: {storage.explain(error)}.") from None


def replay_options(given: dict[str, Any], run_dir: str, record: RunRecord) -> Options:
    if record.command == "check":
        raise UsageError("That run was a `check`, which sent nothing. Run `send` on its input.")
    inherited: dict[str, Any] = {
        n: tuple(v) if type(v) is list else v for n, v in record.flags.items() if n in _INHERITED
    }
    destination = given.get("destination", inherited["destination"])
    if DESTINATIONS[destination].service != DESTINATIONS[inherited["destination"]].service:
        raise UsageError(
            f"Those dead letters were made for --destination {inherited['destination']}."
        )
    if destination != inherited["destination"] or "server_zone" in given:
        if inherited["endpoint"] and "endpoint" not in given:
            raise UsageError("That run had its own --endpoint. Pass the one for this replay.")
        inherited |= {"batch_size": None, "device_rate": None}
    output, separator, _ = run_dir.rpartition("/runs/")
    if separator:
        inherited["output"] = output
    return Options(**inherited | given)


def replay_source(options: Options, run_dir: str) -> FileInput:
    reasons = tuple(reason.strip() for given in options.reason for reason in given.split(","))
    for reason in reasons:
        if reason not in REASONS:
            raise UsageError(f"--reason cannot be {reason!r}. {suggestion(reason, REASONS)}")
    folder = storage.join(run_dir, dead_letters.FOLDER)
    return FileInput(
        patterns=(folder,) if storage.files_in(folder) else (),
        settings=ReadSettings(format="jsonl"),
        limit=options.limit,
        replay_reasons=reasons,
    )
