"""The formats, telling them apart by content, and the reading flags that each one does not use."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ampfill.transforms.core.columns.column import as_column
from ampfill.transforms.core.doubts import Notice
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.rows import RowSet, RowsOfColumns
from ampfill.transforms.read.formats import json_lines, json_rows, orc, parquet, workbook
from ampfill.transforms.read.formats.avro import reader as avro
from ampfill.transforms.read.formats.delimited import reader as delimited
from ampfill.transforms.read.formats.delimited.layout import column_names
from ampfill.transforms.read.formats.file_part import (
    FilePart,
    Item,
    ReadSettings,
    parsed,
    with_each_set,
)
from ampfill.transforms.read.formats.json_rows import preamble_of, wrapped_rows_at
from ampfill.transforms.read.streams.stream import Stream, as_utf8, known_encoding

FOR_SOME_FORMATS = ("dialect", "columns", "delimiter", "encoding", "decimal", "sheet")
_NUMBERED = re.compile(r"(?i)[_$]?(c|col|column|f|field|v)?_?\d+_?")


class Format(NamedTuple):
    name: str
    recognises: Callable[[bytes], bool]
    read: Callable[[Stream, FilePart], Iterator[Item]]
    is_text: bool = False
    splits: bool = False
    """Whether several workers can each read a range of one file."""
    flags: Collection[str] = ()
    """The flags in FOR_SOME_FORMATS that this format uses."""


_IN_ORDER_OF_TRIAL = (
    Format("avro", avro.recognises, avro.read, splits=True),
    Format("parquet", parquet.recognises, parquet.read, splits=True),
    Format("orc", orc.recognises, orc.read),
    Format("excel", workbook.recognises, workbook.read, flags=workbook.FLAGS),
    Format(
        "jsonl",
        json_lines.recognises,
        json_lines.read,
        is_text=True,
        splits=True,
        flags=("encoding", "dialect"),
    ),
    Format("json", json_rows.recognises, json_rows.read, is_text=True, flags=("encoding",)),
    Format(
        "csv",
        delimited.recognises,
        delimited.read,
        is_text=True,
        flags={*FOR_SOME_FORMATS} - {"sheet"},
    ),
)
FORMATS = {one.name: one for one in _IN_ORDER_OF_TRIAL}

_FOREIGN = {
    (0, b"%PDF"): "a PDF document",
    (0, b"ARROW1"): "an Arrow file",
    (0, b"SQLite format"): "a SQLite database (pass it as --database sqlite:///PATH)",
}


def detect(stream: Stream, settings: ReadSettings) -> tuple[Format, Stream]:
    """Detect a stream's format, and return it with the stream to read it from."""
    is_delimited = settings.columns or settings.delimiter
    named = FORMATS.get(settings.format or "")
    for candidate in [named] if named else FORMATS.values():
        if not candidate.is_text and (named or candidate.recognises(stream.head)):
            return candidate, stream
    foreign = [what for (at, magic), what in _FOREIGN.items() if stream.head.startswith(magic, at)]
    if foreign and not named and b"\0" in stream.head:
        raise unsupported(foreign[0])
    text = as_utf8(stream, known_encoding(stream.head, settings.encoding))
    if text.head[:2].count(0) == 1 and text.head[2:4].count(0) == 1:
        raise UsageError(
            "It is not UTF-8 text. If it is UTF-16 with no byte-order mark, pass --encoding "
            f"utf-16-{'le' if text.head[0] else 'be'}."
        )
    head = text.head[len(preamble_of(text.head)) :]
    if not (named or is_delimited or settings.keeps_wrapper) and wrapped_rows_at(head):
        return FORMATS["json"], text
    for candidate in [named] if named else [FORMATS["csv"]] if is_delimited else FORMATS.values():
        if candidate.is_text and (named or candidate.recognises(head)):
            return candidate, text
    raise unsupported("binary data")


def unsupported(what: str) -> UsageError:
    return UsageError(
        f"It is {what}, which ampfill does not read. Unpack it, or export it as JSON Lines, Avro, "
        "Parquet or CSV."
    )


def with_other_flags(
    items: Iterator[Item], part: FilePart, used: Collection[str]
) -> Iterator[Item]:
    """Warn of the flags that a format did not use, except for `--columns`.

    `--columns` names the columns of any file that only numbers them.
    """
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
    cells = as_column(RowsOfColumns(names, list(map(rows.cells.child, rows.columns)), len(rows)))
    return replace(rows, cells=cells, columns=names, declared=declared)
