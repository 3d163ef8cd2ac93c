"""The columns that loaders and change feeds add, and what they say of a row."""

import enum
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from transforms.core.arrays import Flags
from transforms.core.columns.scope import Scope
from transforms.core.rows import RowSet
from transforms.events.mapping.paths import Located, Node
from transforms.events.values.conversions import is_empty

_OWN_COLUMN = re.compile(
    r"_(airbyte|ab_cdc|ab_source|sdc|fivetran|metadata|dlt|change|commit|hoodie)_.*"
    r"|(source|datastream)_metadata|__(deleted|op|table|db|lsn|source_.*|ts_ms|hevo.*|\$.*)"
    r"|metadata\$.*|sys_change_.*|header__.*|(?-i:Op)",
    re.IGNORECASE,
)


def is_loaders_own(column: str) -> bool:
    return bool(_OWN_COLUMN.fullmatch(column))


class Change(enum.Enum):
    """Each is named for its kind of doubt."""

    DELETED = "deleted_rows"
    """A deleted row, or a change log's copy of a row before its update."""
    PERHAPS_DELETED = "perhaps_deleted"
    """A table that is no change log could have the same column and value."""
    UPDATED = "updated_rows"


class _Sign(NamedTuple):
    change: Change
    applies: Callable[[Any], bool]
    values: tuple[str, ...] = ()
    """For `where`, to leave these rows out."""


def _among(change: Change, *values: str) -> _Sign:
    return _Sign(change, lambda value: str(value) in values, values)


def _if_true(change: Change) -> _Sign:
    values = ("true", "t", "1")
    return _Sign(change, lambda value: str(value).lower() in values, values)


def _feed(deleted: str, updated: str) -> tuple[_Sign, ...]:
    return _among(Change.DELETED, *deleted.split()), _among(Change.UPDATED, *updated.split())


_IF_FILLED = (_Sign(Change.DELETED, lambda value: not is_empty(value)),)
_IF_TRUE = (_if_true(Change.DELETED),)
_DEBEZIUM = _feed("d", "u")
_BY_LETTER = _feed("D", "U")
_PERHAPS_BY_LETTER = (_among(Change.PERHAPS_DELETED, "D"), _BY_LETTER[1])

_SIGNS: dict[str, tuple[_Sign, ...]] = {
    **dict.fromkeys(("_sdc_deleted_at", "_ab_cdc_deleted_at"), _IF_FILLED),
    "_airbyte_data._ab_cdc_deleted_at": _IF_FILLED,
    **dict.fromkeys(("_fivetran_deleted", "_metadata_deleted", "__deleted"), _IF_TRUE),
    **dict.fromkeys(("source_metadata.is_deleted", "_hoodie_is_deleted"), _IF_TRUE),
    "__op": _DEBEZIUM,
    # Delta, Iceberg and BigQuery
    "_change_type": _feed(
        "delete update_preimage DELETE UPDATE_BEFORE", "update_postimage UPDATE UPDATE_AFTER"
    ),
    "METADATA$ACTION": (_among(Change.DELETED, "DELETE"),),  # Snowflake
    "METADATA$ISUPDATE": (_if_true(Change.UPDATED),),
    **dict.fromkeys(
        ("source_metadata.change_type", "_metadata_change_type"),  # Datastream
        _feed("DELETE UPDATE-DELETE", "UPDATE UPDATE-INSERT"),
    ),
    "__$operation": _feed("1 3", "4"),  # SQL Server
    "SYS_CHANGE_OPERATION": _BY_LETTER,
    "header__change_oper": _feed("D B", "U"),  # Qlik
    "_hoodie_operation": _feed("D -U", "U"),
    **dict.fromkeys(("cdc_op", "cdc_operation"), _BY_LETTER),
    **dict.fromkeys(("op", "op_type", "operation"), _PERHAPS_BY_LETTER),
}
_STREAMED = _feed("delete", "update")
_BESIDE: dict[tuple[str, ...], dict[str, tuple[_Sign, ...]]] = {
    ("op", "before"): {"op": _DEBEZIUM},
    ("data", "database", "table", "type"): {"type": _STREAMED},  # Maxwell
    ("data", "metadata"): {"metadata.operation": _STREAMED},  # AWS DMS
}
"""Names that mean this only among those others."""


class ChangeMark(NamedTuple):
    place: Located
    change: Change
    applies: Callable[[Any], bool]
    values: tuple[str, ...]

    @property
    def path(self) -> str:
        return ".".join(filter(None, self.place))

    def is_on(self, rows: RowSet) -> Flags:
        name, path = self.place
        return Node(name, rows.column(name)).at(Scope(len(rows)), path).test(self.applies)


def change_marks(names: Iterable[str]) -> Iterator[ChangeMark]:
    by_lower, signs = {name.lower(): name for name in names}, dict(_SIGNS)
    if by_lower.get("op") == "Op":  # As AWS DMS spells it.
        signs["op"] = _BY_LETTER
    for columns, more in _BESIDE.items():
        signs |= more if by_lower.keys() >= set(columns) else {}
    for path, some in signs.items():
        head, _, tail = path.partition(".")
        if column := by_lower.get(head.lower()):
            yield from (ChangeMark(Located(column, tail or None), *sign) for sign in some)
