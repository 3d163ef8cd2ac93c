"""`ampfill replay`: a `send` whose input is dead letters, with the settings of their run."""

from typing import Any

from pipeline.commands.send import Send
from pipeline.config.inputs import mapping_source
from pipeline.config.options import Options
from pipeline.config.run_record import RunRecord, inherited_flags, read_record
from pipeline.job import Order
from transforms.core import dead_letters
from transforms.core.errors import UsageError
from transforms.core.names import suggestion
from transforms.destinations.table import DESTINATIONS
from transforms.outcomes.meanings import REASONS
from transforms.read.files.input import FileInput
from transforms.read.formats.file_part import ReadSettings
from transforms.runtime import storage


class Replay(Send):
    def order(self, given: dict[str, Any]) -> Order:
        if len(given.get("input", ())) != 1:
            raise UsageError("replay takes one run's folder: --input ampfill-output/runs/RUN_ID.")
        folder = storage.absolute(given["input"][0]).rstrip("/")
        run_dir = folder.removesuffix(f"/{dead_letters.FOLDER}")
        record = read_record(run_dir)
        options = _options(given, run_dir, record)
        mapping = mapping_source(options.mapping) if options.mapping else record.mapping
        return Order(options, mapping, record.reading, letters=_letters(options, run_dir))


def _options(given: dict[str, Any], run_dir: str, record: RunRecord) -> Options:
    if record.command == "check":
        raise UsageError("That run was a `check`, which sent nothing. Run `send` on its input.")
    inherited = inherited_flags(record)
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


def _letters(options: Options, run_dir: str) -> FileInput:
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
