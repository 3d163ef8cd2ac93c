"""`ampfill init`, for one table or for a folder of several."""

import glob
import json
import os
import re
import shlex
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from ampfill.pipeline.commands.init.draft import draft_mapping
from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.commands.send import prepare
from ampfill.pipeline.config.options import DEFAULT_OUTPUT, OF_ONE_INPUT, Options
from ampfill.pipeline.config.settings import input_request
from ampfill.pipeline.display.terminal import printable, say
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import fold
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.read.files.listing import list_files
from ampfill.transforms.read.input import InputRequest
from ampfill.transforms.read.lakehouse.loading import is_table
from ampfill.transforms.read.registry import open_input
from ampfill.transforms.runtime import storage

_MOST_TABLES = 50
_NUMBERING = re.compile(r"[-_. ]*\d[-_.\dT]*$")


class FoundTable(NamedTuple):
    name: str
    patterns: list[str]
    sample: RowSet


def tables_in(request: InputRequest) -> list[FoundTable]:
    """Find the tables in one folder whose parts have different names and columns.

    Any other input has none.
    """
    if len(request.paths) != 1 or not request.paths[0].startswith(("/", *storage.SCHEMES)):
        return []
    if is_table(request.paths[0]):
        return []
    root, parts = storage.join(request.paths[0], ""), defaultdict(set)
    for entry in list_files(request.paths, request.own_paths):
        first, is_folder, _ = entry.path.removeprefix(root).partition("/")
        if not entry.path.startswith(root) or "=" in first:
            return []
        if not first.endswith((".yaml", ".py", ".sql", ".md", ".key")):
            stem = first if is_folder else first.partition(".")[0]
            parts[_NUMBERING.sub("", stem)].add(first + is_folder)
    if not 1 < len(parts) <= _MOST_TABLES:
        return []
    tables: list[FoundTable] = []
    for stem, names in sorted(parts.items()):
        patterns = _patterns(root, stem, names, set().union(*parts.values()))
        try:
            sample = open_input(replace(request, paths=tuple(patterns))).sample()
        except UsageError:
            continue
        if sample is not None:
            name = re.sub(r"\W+", "_", stem).strip("_") or "table"
            is_taken = name in ("ampfill", *(table.name for table in tables))
            tables.append(
                FoundTable(f"{name}_{len(tables)}" if is_taken else name, patterns, sample)
            )
    shapes = {frozenset(map(fold, table.sample.columns)) for table in tables}
    return tables if len(shapes) > 1 else []


def _patterns(root: str, stem: str, names: set[str], all_names: set[str]) -> list[str]:
    """Name a table's files.

    Numbered ones get a glob that takes tomorrow's too, if it takes no other table's.
    """
    is_numbered = any(name[len(stem) :].partition(".")[0].strip("/") for name in names)
    others = (name for name in all_names - names if name.startswith(stem))
    if is_numbered and stem and not any(others):
        return [f"{root}{glob.escape(stem)}*"]
    return [root + name for name in sorted(names)]


def config_lines(tables: list[FoundTable], folder: str, flags: dict[str, object]) -> list[str]:
    lines = ["# Drafted by `ampfill init`. Try it with `ampfill check --config ampfill.yaml`."]
    lines += [
        "output: ampfill-output",
        *(f"{k}: {json.dumps(v)}" for k, v in flags.items()),
        "inputs:",
    ]
    for table in tables:
        paths = [p if storage.is_remote(p) else os.path.relpath(p, folder) for p in table.patterns]
        given = json.dumps(paths if paths[1:] else paths[0], ensure_ascii=False)
        lines.append(f"  {json.dumps(table.name)}: {{input: {given}, mapping: {table.name}.yaml}}")
    return lines


class Init(Command):
    def run(self, arguments: Arguments) -> int:
        runner, options = prepare(self, arguments)[0], Options(**arguments.flags)
        request = input_request(options, storage.absolute(DEFAULT_OUTPUT), runner)
        if tables := tables_in(request):
            reading = {k: v for k, v in arguments.flags.items() if k in OF_ONE_INPUT - {"input"}}
            _draft_each(tables, storage.absolute(options.output or "."), reading)
            return 0
        sample = open_input(request).sample()
        if sample is None:
            raise UsageError("The input has no readable row. `ampfill check` on it shows why.")
        say(*draft_mapping(sample))
        return 0


def _draft_each(tables: list[FoundTable], folder: str, reading: dict[str, object]) -> None:
    drafts, notes = {}, []
    for table in tables:
        try:
            drafts[table.name] = draft_mapping(table.sample)
        except UsageError as error:
            notes.append(f"# Left out: {error}")
    if not drafts:
        raise UsageError(notes[0].removeprefix("# Left out: "))
    config = config_lines([table for table in tables if table.name in drafts], folder, reading)
    files = {
        storage.join(folder, f"{name}.yaml"): lines
        for name, lines in (drafts | {"ampfill": config}).items()
    }
    for path in filter(storage.exists, files):
        raise UsageError(f"{path} exists, and is never replaced. Pass another folder as --output.")
    for path, lines in files.items():
        try:
            storage.write(path, "".join(f"{printable(line)}\n" for line in lines).encode())
        except OSError as error:
            raise UsageError(f"Cannot write {path}: {storage.explain(error)}.") from None
    say(f"# That folder holds {len(tables)} tables. These drafts were written:")
    say(*(f"#   {path}" for path in files), *notes)
    say(f"# Read them, and then run: ampfill check --config {shlex.quote(list(files)[-1])}")
    # A script may be saving what is printed as its mapping.
    say("", *next(iter(drafts.values())))
