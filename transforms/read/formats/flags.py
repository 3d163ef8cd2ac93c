"""The reading flags that a format does not use itself. None is ignored in silence."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

from transforms.core.columns.column import whole
from transforms.core.doubts import Notice
from transforms.core.errors import UsageError
from transforms.core.rows import RowSet, RowsOfColumns
from transforms.read.formats.delimited.layout import column_names
from transforms.read.formats.file_part import FilePart, Item, parsed, with_each_set

FOR_SOME_FORMATS = ("dialect", "columns", "delimiter", "encoding", "decimal", "sheet")
_NUMBERED = re.compile(r"(?i)[_$]?(c|col|column|f|field|v)?_?\d+_?")


def with_other_flags(
    items: Iterator[Item], part: FilePart, used: Collection[str]
) -> Iterator[Item]:
    """`--columns` names the columns of any file that only numbers them."""
    unused = [
        name for name in FOR_SOME_FORMATS if getattr(part.settings, name) and name not in used
    ]
    yield from (_ignored(name, part) for name in unused if name != "columns")
    is_undecided, names = "columns" in unused, None
    for item in items:
        sets = (one for one in parsed([item] * is_undecided) if isinstance(one, RowSet))
        if first := next(sets, None):
            is_undecided, names = False, _names_for(first, part)
            if names is None and first.columns != part.settings.columns:
                yield _ignored("columns", part)
        yield with_each_set(item, partial(_renamed, names)) if names else item


def _ignored(flag: str, part: FilePart) -> Notice:
    return Notice("flag_ignored", f"--{flag}, for {part.path}", part.path)


def _names_for(rows: RowSet, part: FilePart) -> tuple[str, ...] | None:
    given = part.settings.columns
    if not (rows.has_schema and all(map(_NUMBERED.fullmatch, rows.columns))):
        return None
    if len(given) != len(rows.columns):
        raise UsageError(f"--columns names {len(given)} columns, but it has {len(rows.columns)}.")
    return tuple(column_names(list(given))[0])


def _renamed(names: tuple[str, ...], rows: RowSet) -> RowSet:
    new = dict(zip(rows.columns, names, strict=True))
    declared = tuple((kind, (new[path[0]], *path[1:])) for kind, path in rows.declared)
    cells = whole(RowsOfColumns(names, list(map(rows.cells.child, rows.columns)), len(rows)))
    return replace(rows, cells=cells, columns=names, declared=declared)
