"""`ampfill replay`: a `send` whose input is dead letters, with the settings of their runs."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ampfill.pipeline.commands.send import Send
from ampfill.pipeline.config.config_file import Configured
from ampfill.pipeline.config.flags import comma_separated
from ampfill.pipeline.config.mapping_files import mapping_source
from ampfill.pipeline.config.options import DEFAULT_OUTPUT, OF_ONE_INPUT, Options
from ampfill.pipeline.config.run_record import InputSettings, Replayed, inherited_flags
from ampfill.pipeline.job import RunInput, RunRequest
from ampfill.pipeline.migrations import readable_ledger
from ampfill.pipeline.stored import (
    Letters,
    StoredRun,
    is_output_folder,
    letters_of,
    read_record,
    run_in,
    runs_in,
)
from ampfill.transforms.core import dead_letters
from ampfill.transforms.core.arrays import Mask, grouped
from ampfill.transforms.core.doubts import REASONS
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import suggestion
from ampfill.transforms.destinations.registry import DESTINATIONS
from ampfill.transforms.events.settings import MappingSource
from ampfill.transforms.read.files.input import FileInput
from ampfill.transforms.read.files.replay import DEAD_LETTER_FILES, Selection
from ampfill.transforms.runtime import storage

_STORED = ", as its run stored it"


@dataclass
class _Part:
    """Letters that are replayed with the same settings."""

    name: str
    settings: InputSettings
    files: dict[str, Selection] = field(default_factory=dict)


class Replay(Send):
    def request(self, settings: Configured) -> RunRequest:
        given = dict(settings.flags)
        if "config" in given:
            given.setdefault("input", (given.get("output", DEFAULT_OUTPUT),))
        if len(given.get("input", ())) != 1:
            raise UsageError(
                "replay takes an output folder or one run's: --input ampfill-output/runs/RUN_ID."
            )
        folder = storage.absolute(given["input"][0]).rstrip("/")
        is_all = is_output_folder(folder)
        output, everything, chosen = _runs(folder, is_all)
        options = _options(given, output, read_record(chosen[-1].folder))
        taken = Replayed(
            [run.run_id for run in chosen], _reasons(options), comma_separated(options.only)
        )
        with readable_ledger(output or folder) as ledger:
            letters = letters_of(everything, ledger)
        inputs: dict[str, RunInput] = {}
        for part in _parts(letters, chosen, taken, is_all, options):
            name = part.name
            while name in inputs:
                name = f"{part.name}#{len(inputs) + 1}"
            inputs[name] = _run_input(part, given, options, everything)
        if "" in inputs and len(inputs) > 1:
            inputs["#1"] = inputs.pop("")
        used = dict.fromkeys(one.mapping.name or "columns by name" for one in inputs.values())
        notes = (f"Letters that hold a row are mapped with: {', '.join(used)}",)
        # With a limit or a sample of its own, it is not known which letters it reached.
        taken = Replayed([]) if options.limit or "sample" in given else taken
        return RunRequest(options, inputs, taken, notes, output or None)


def _runs(folder: str, is_all: bool) -> tuple[str, list[StoredRun], list[StoredRun]]:
    """The output folder if it is known, all of its runs, and those to replay."""
    if is_all:
        everything = runs_in(folder)
        chosen = [run for run in everything if run.record and run.record.command != "check"]
        if not chosen:
            raise UsageError(f"No `send` has ended in {folder}, so there is nothing to replay.")
        return folder, everything, chosen
    run = run_in(folder.removesuffix(f"/{dead_letters.FOLDER}"))
    if read_record(run.folder).command == "check":
        raise UsageError("That run was a `check`, which sent nothing. Run `send` on its input.")
    output = run.folder.rpartition("/runs/")[0]
    others = [one for one in runs_in(output) if one.run_id > run.run_id] if output else []
    return output, [run, *others], [run]


def _options(given: dict[str, Any], output: str, stored: InputSettings) -> Options:
    inherited = inherited_flags(stored)
    destination = given.get("destination", inherited["destination"])
    if DESTINATIONS[destination].service != DESTINATIONS[inherited["destination"]].service:
        raise UsageError(
            f"Those dead letters were made for --destination {inherited['destination']}."
        )
    is_other_zone = given.get("server_zone", inherited["server_zone"]) != inherited["server_zone"]
    if destination != inherited["destination"] or is_other_zone:
        if inherited["endpoint"] and "endpoint" not in given:
            raise UsageError("That run had its own --endpoint. Pass the one for this replay.")
        inherited |= {"batch_size": None, "device_rate": None}
    if output:
        inherited["output"] = output
    return Options(**inherited | given)


def _reasons(options: Options) -> tuple[str, ...]:
    for reason in comma_separated(options.reason):
        if reason not in REASONS:
            raise UsageError(f"--reason cannot be {reason!r}. {suggestion(reason, REASONS)}")
    return comma_separated(options.reason)


def _parts(
    letters: Letters, runs: list[StoredRun], taken: Replayed, is_all: bool, options: Options
) -> list[_Part]:
    table, names = letters.table, list(letters.names)
    known = {name.partition("#")[0] for run in runs if run.record for name in run.record.inputs}
    for name in set(taken.inputs) - known:
        raise UsageError(f"--only cannot be {name!r}. {suggestion(name, sorted(known))}")
    is_wanted = letters.selected(taken.reasons, taken.inputs)
    # Mapped again under other settings, a row that a replay delivered could go twice.
    is_done: Mask = letters.was_replayed & (table["occurrence"] == 0) & (not options.resend)
    # A row of a profile that was read again since would bring an old value back.
    is_done |= letters.is_outdated
    is_ours = letters.is_open if is_all else np.ones(len(table), bool)
    by_file = dict(grouped(table["file"]))
    parts: list[_Part] = []
    for run in runs:
        for path in run.letter_files:
            places = by_file.get(letters.code(path), np.empty(0, np.intp))
            places = places[is_ours[places]]
            for code, some in grouped(table["input"][places]):
                stored = read_record(run.folder).settings_of(names[code])
                part = _part_for(parts, names[code].partition("#")[0], stored, path)
                wanted, done = is_wanted[places[some]], is_done[places[some]]
                lines = np.sort(table["line"][places[some]][wanted & ~done])
                part.files[path] = Selection(lines, int(sum(~wanted)), int(sum(wanted & done)))
    return parts or [_Part("", read_record(runs[-1].folder).settings_of(""))]


def _part_for(parts: list[_Part], name: str, stored: InputSettings, path: str) -> _Part:
    flags = {flag: value for flag, value in stored.flags.items() if flag in OF_ONE_INPUT}
    settings = InputSettings(flags, _as_of_today(stored.mapping), stored.reading)
    for part in parts:
        if (part.name, part.settings) == (name, settings) and path not in part.files:
            return part
    parts.append(_Part(name, settings))
    return parts[-1]


def _as_of_today(mapping: MappingSource) -> MappingSource:
    """Return a mapping as its file is today or, if that file is gone, as its run stored it."""
    if mapping.path and storage.exists(mapping.path):
        return mapping_source(mapping.path)
    if mapping.text and mapping.kind != "function" and not mapping.name.endswith(_STORED):
        return replace(mapping, name=mapping.name + _STORED)
    return mapping


def _run_input(
    part: _Part, given: dict[str, Any], shared: Options, runs: list[StoredRun]
) -> RunInput:
    inherited = inherited_flags(part.settings)
    own = {name: value for name, value in (inherited | given).items() if name in OF_ONE_INPUT}
    options = replace(shared, **own)
    has_sent = any(
        run.summary and run.summary.delivered + run.summary.already_sent
        for run in runs
        if run.record and run.record.command != "check"
    )
    if options.timezone != inherited["timezone"] and has_sent and not options.allow_mapping_change:
        raise UsageError(
            f"These rows were read under --timezone {inherited['timezone']}, and others "
            "were sent so. Under another zone they get other times and insert_ids, and would go "
            "again when their file is read again. To go on, pass --allow_mapping_change."
        )
    mapping = mapping_source(options.mapping) if options.mapping else part.settings.mapping
    letters = FileInput(
        patterns=tuple(part.files),
        settings=DEAD_LETTER_FILES,
        limit=options.limit,
        letters=part.files,
    )
    # A function is not stored with its run, and the review says what to pass in its place.
    reviews = options.mapping is not None or mapping.kind == "function"
    return RunInput(
        options, mapping, part.settings.reading, lambda _: letters, reviews_mapping=reviews
    )
