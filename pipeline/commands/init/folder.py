"""Finding the tables in a folder, and a config file that names them."""

import glob
import json
import os
import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from transforms.core.errors import UsageError
from transforms.core.names import fold
from transforms.core.rows import RowSet
from transforms.read.files.listing import list_files
from transforms.read.input import InputRequest
from transforms.read.lakehouse.finding import is_table
from transforms.read.table import open_input
from transforms.runtime import storage

_MOST_TABLES = 50
_NUMBERING = re.compile(r"[-_. ]*\d[-_.\dT]*$")


class Table(NamedTuple):
    name: str
    patterns: list[str]
    sample: RowSet


def tables_in(request: InputRequest) -> list[Table]:
    """Empty unless the input is one folder whose parts have different names and columns."""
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
    tables: list[Table] = []
    for stem, names in sorted(parts.items()):
        patterns = _patterns(root, stem, names, set().union(*parts.values()))
        try:
            sample = open_input(replace(request, paths=tuple(patterns))).sample()
        except UsageError:
            continue
        if sample is not None:
            name = re.sub(r"\W+", "_", stem).strip("_") or "table"
            is_taken = name in ("ampfill", *(table.name for table in tables))
            tables.append(Table(f"{name}_{len(tables)}" if is_taken else name, patterns, sample))
    shapes = {frozenset(map(fold, table.sample.columns)) for table in tables}
    return tables if len(shapes) > 1 else []


def _patterns(root: str, stem: str, names: set[str], all_names: set[str]) -> list[str]:
    """For numbered files, a glob that will take tomorrow's too, if it takes no other table's."""
    is_numbered = any(name[len(stem) :].partition(".")[0].strip("/") for name in names)
    others = (name for name in all_names - names if name.startswith(stem))
    if is_numbered and stem and not any(others):
        return [f"{root}{glob.escape(stem)}*"]
    return [root + name for name in sorted(names)]


def config_lines(tables: list[Table], folder: str, flags: dict[str, object]) -> list[str]:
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
