"""What rows take from where they were found: their rank, Hive partition values and --null."""

import re
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

from transforms.core.rows import Rank, RowSet
from transforms.core.scalars import Row

_PARTITION = re.compile(r"/([^/=]+)=([^/]*)(?=/)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(rows: RowSet) -> RowSet:
    """Hive keeps a partition column's value only in the path, as /name=value/."""
    path = f"{rows.origin.file}/{rows.origin.member or ''}".rstrip("/")
    values: Row = {
        unquote(name): None if value == _NULL_PARTITION else unquote(value)
        for name, value in _PARTITION.findall(path)
    }
    return replace(rows, columns=tuple(dict.fromkeys([*rows.columns, *values])), from_path=values)


def with_place(rank: Rank, nulls: tuple[str, ...], rows: RowSet) -> RowSet:
    empty = "" if rows.has_schema and rows.origin.unit == "line" else None
    more = [partial(_or_empty, nulls, empty)] * bool(nulls)
    return replace(rows, rank=rank, rewrites=(*rows.rewrites, *more))


def _or_empty(nulls: tuple[str, ...], empty: str | None, value: Any) -> Any:
    return empty if value in nulls else value
