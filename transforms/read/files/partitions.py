"""What rows take from where they were found: their rank, Hive partition values and --null."""

import re
from collections.abc import Collection, Iterator
from functools import partial
from urllib.parse import unquote

from transforms.core.records import (
    ArrowRows,
    DeadLetter,
    Notice,
    Row,
    RowSet,
    Unparsed,
    correct_rows,
)

_PARTITION = re.compile(r"/([^/=]+)=([^/]*)(?=/)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def with_place(
    rows: RowSet | Unparsed, rank: tuple[int, ...], nulls: tuple[str, ...]
) -> RowSet | Unparsed:
    return (
        _placed(rows, rank, nulls) if isinstance(rows, Unparsed) else _with_place(rows, rank, nulls)
    )


def _placed(rows: Unparsed, rank: tuple[int, ...], nulls: tuple[str, ...]) -> Unparsed:
    placed = Unparsed(partial(_parse_and_place, rows, rank, nulls))
    if rows.columns and not nulls:
        placed.columns = ArrowRows(rows.columns.batch, _with_place(rows.columns.row_set, rank, ()))
        placed.narrowed = partial(_narrow_and_place, rows, rank)
    return placed


def _narrow_and_place(rows: Unparsed, rank: tuple[int, ...], names: Collection[str]) -> Unparsed:
    assert rows.narrowed
    return _placed(rows.narrowed(names), rank, ())


def _parse_and_place(
    rows: Unparsed, rank: tuple[int, ...], nulls: tuple[str, ...]
) -> Iterator[RowSet | DeadLetter | Notice]:
    for item in rows.parse():
        yield _with_place(item, rank, nulls) if isinstance(item, RowSet) else item


def _with_place(row_set: RowSet, rank: tuple[int, ...], nulls: tuple[str, ...]) -> RowSet:
    row_set.rank = rank
    # Hive keeps a partition column's value only in the path, as /name=value/.
    path = f"{row_set.origin.file}/{row_set.origin.member or ''}".rstrip("/")
    values: Row = {
        unquote(name): None if value == _NULL_PARTITION else unquote(value)
        for name, value in _PARTITION.findall(path)
    }
    if values:
        row_set.rows = [values | row for row in row_set.rows]
        row_set.former_rows = row_set.former_rows and [values | row for row in row_set.former_rows]
        row_set.columns = tuple(dict.fromkeys([*row_set.columns, *values]))
    if nulls:
        empty = "" if row_set.has_schema and row_set.origin.unit == "line" else None
        correct_rows(row_set, lambda row: {k: empty if v in nulls else v for k, v in row.items()})
    return row_set
