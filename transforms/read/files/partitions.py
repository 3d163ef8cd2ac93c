"""What rows take from where they were found: their rank, and Hive partition values."""

import re
from collections.abc import Iterator
from functools import partial
from urllib.parse import unquote

from transforms.core.records import DeadLetter, Row, RowSet, Unparsed

_PARTITION = re.compile(r"/([^/=]+)=([^/]*)(?=/)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def with_place(rows: RowSet | Unparsed, rank: tuple[int, ...]) -> RowSet | Unparsed:
    if isinstance(rows, Unparsed):
        return Unparsed(partial(_parse_and_place, rows, rank))
    return _with_place(rows, rank)


def _parse_and_place(rows: Unparsed, rank: tuple[int, ...]) -> Iterator[RowSet | DeadLetter]:
    for item in rows.parse():
        yield _with_place(item, rank) if isinstance(item, RowSet) else item


def _with_place(row_set: RowSet, rank: tuple[int, ...]) -> RowSet:
    row_set.rank = rank
    # Hive keeps a partition column's value only in the path, as /name=value/.
    path = f"{row_set.origin.file}/{row_set.origin.member or ''}".rstrip("/")
    values: Row = {
        unquote(name): None if value == _NULL_PARTITION else unquote(value)
        for name, value in _PARTITION.findall(path)
    }
    if values:
        row_set.rows = [values | row for row in row_set.rows]
        row_set.columns = tuple(dict.fromkeys([*row_set.columns, *values]))
    return row_set
