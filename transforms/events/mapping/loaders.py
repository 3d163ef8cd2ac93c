"""The columns that loaders add: Airbyte, Singer, Fivetran, Datastream, Debezium and dlt."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from transforms.core.arrays import Flags
from transforms.core.columns.scope import Scope
from transforms.core.rows import RowSet
from transforms.events.mapping.paths import Located, Node
from transforms.events.values.conversions import is_empty

_OWN_COLUMN = re.compile(
    r"_(airbyte|ab_cdc|ab_source|sdc|fivetran|metadata|dlt)_.*|(source|datastream)_metadata"
    r"|__(deleted|op|table|db|lsn|source_.*|ts_ms|hevo.*)",
    re.IGNORECASE,
)


def is_loaders_own(column: str) -> bool:
    return bool(_OWN_COLUMN.fullmatch(column))


def _is_true(value: Any) -> bool:
    return str(value).lower() in ("true", "t", "1")


def _is_filled(value: Any) -> bool:
    return not is_empty(value)


_NOT_TRUE = "{not: [true, t, 1]}"
_MARKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(("_sdc_deleted_at", "_ab_cdc_deleted_at"), (_is_filled, "null")),
    **dict.fromkeys(("_fivetran_deleted", "_metadata_deleted", "__deleted"), (_is_true, _NOT_TRUE)),
    "source_metadata.is_deleted": (_is_true, _NOT_TRUE),
    "_airbyte_data._ab_cdc_deleted_at": (_is_filled, "null"),
    "__op": (lambda value: value == "d", "{not: d}"),
}


class DeletionMark(NamedTuple):
    place: Located
    means_deleted: Callable[[Any], bool]
    where: str

    def is_on(self, rows: RowSet) -> Flags:
        name, path = self.place
        return Node(name, rows.column(name)).at(Scope(len(rows)), path).test(self.means_deleted)


def deletion_marks(names: Iterable[str]) -> Iterator[DeletionMark]:
    by_lower = {name.lower(): name for name in names}
    marks = dict(_MARKS)
    if {"op", "before"} <= by_lower.keys():
        marks["op"] = marks["__op"]
    for path, (means_deleted, kept) in marks.items():
        head, _, tail = path.partition(".")
        if column := by_lower.get(head):
            place = Located(column, tail or None)
            yield DeletionMark(place, means_deleted, f"where: {{{path}: {kept}}}")
