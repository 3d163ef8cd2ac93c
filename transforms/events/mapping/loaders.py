"""What loaders and change feeds do to a row: the columns they add, and the envelopes they use."""

import enum
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ampfill.transforms.core.arrays import Mask, indexes_of
from ampfill.transforms.core.columns.column import Store, as_column
from ampfill.transforms.core.columns.kinds import EMPTY, OBJECT
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.names import fold
from ampfill.transforms.core.rows import RowSet, beyond, keys_of
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.core.vendor_names import KEYS_OF_WRAPPERS
from ampfill.transforms.events.mapping.source import ColumnNames, Located, Node
from ampfill.transforms.events.values.conversions import NotWrapped, is_empty, unwrap
from ampfill.transforms.events.values.objects import as_objects

_OWN_COLUMN = re.compile(
    r"_(airbyte|ab_cdc|ab_source|sdc|fivetran|metadata|dlt|change|commit|hoodie)_.*"
    r"|(source|datastream)_metadata|__(deleted|op|table|db|lsn|source_.*|ts_ms|hevo.*|\$.*)"
    r"|metadata\$.*|sys_change_.*|header__.*|(?-i:Op)",
    re.IGNORECASE,
)


def is_loaders_own(column: str) -> bool:
    return bool(_OWN_COLUMN.fullmatch(column))


class Change(enum.Enum):
    """What a change feed says of a row. Each value is a kind of doubt."""

    DELETED = "deleted_rows"
    """A deleted row, or a change log's copy of a row before its update."""
    PERHAPS_DELETED = "perhaps_deleted"
    """The row may be deleted, but a table that is no change log could have the same value."""
    UPDATED = "updated_rows"


class _Sign(NamedTuple):
    change: Change
    applies: Callable[[Any], bool]
    values: tuple[str, ...] = ()
    """The values by which `where` could leave these rows out."""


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
"""Columns that count as a loader's only where those other columns are present too."""


class ChangeMark(NamedTuple):
    place: Located
    change: Change
    applies: Callable[[Any], bool]
    values: tuple[str, ...]

    @property
    def path(self) -> str:
        return ".".join(filter(None, self.place))

    def is_on(self, rows: RowSet) -> Mask:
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


_ENVELOPES = (
    ("_airbyte_data",),
    ("record", "type", "stream"),  # Singer
    ("payload", "schema"),  # Kafka Connect
    ("payload", "source_metadata"),  # Datastream
    ("after", "op"),  # Debezium
    ("record_content", "record_metadata"),  # Snowflake's Kafka connector
    ("data", "database", "table", "type"),  # Maxwell
    ("data", "metadata"),  # AWS DMS, to a stream
    ("_source", "_index"),  # Elasticsearch
    ("fields", "name", "createTime"),  # Firestore
    ("Item",),  # DynamoDB
)
"""For each envelope, the column that holds the row, and the columns by which it is known."""
_LIKELY_READ = re.compile("event(type|name)?|type|time(stamp)?|(user|device)id")


class Unwrapped(NamedTuple):
    rows: RowSet
    """The inner rows, one for each outer row."""
    layers: list[RowSet]
    """The rows at each level of wrapping, from the outermost to `rows`."""
    holders: list[str]
    is_empty: Mask
    """Find the envelopes with no row, such as a loader's own notes and records of deletions."""
    refusals: dict[int, Refused]

    def filled(self) -> RowSet:
        return self.rows.take(indexes_of(~self.is_empty))


def unwrap_envelopes(
    rows: RowSet, fits: Callable[[ColumnNames], bool], paths: Collection[str] | None = ()
) -> Unwrapped:
    """An envelope stays shut if the mapping finds what it needs without opening it.

    What the mapping's `paths` name stays within reach. With None, it is given whole rows.
    """
    layers, holders, scope = [rows], list[str](), Scope(len(rows))
    is_empty = np.zeros(len(rows), bool)
    while (
        paths is not None and (holder := _holder_in(rows)) and not fits(ColumnNames(rows.columns))
    ):
        given = rows.column(holder)
        is_empty |= given.are(EMPTY)
        contents = as_objects(scope, holder, given)
        inner = [row or {} for row in contents.where(contents.are(OBJECT)).to_list()]
        named = {one.column for one in map(ColumnNames(rows.columns).locate, paths) if one}
        for name in named - rows.from_path.keys():
            cells = zip(rows.column(name).to_list(), inner, strict=True)
            inner = [{name: cell} | row for cell, row in cells]
        rows = _with_rows(rows, inner, (*keys_of(inner), *rows.from_path))
        layers, holders = [*layers, rows], [*holders, holder]
    if paths is not None and _may_be_typed(rows):
        rows = layers[-1] = _without_types(rows, paths)
    return Unwrapped(rows, layers, holders, is_empty, scope.refusals)


def _holder_in(rows: RowSet) -> str | None:
    columns = ColumnNames(rows.columns)
    found = (list(map(columns.spellings, names)) for names in _ENVELOPES)
    return next((spelt[0][0] for spelt in found if all(spelt)), None)


def _with_rows(rows: RowSet, inner: list[Row], columns: tuple[str, ...]) -> RowSet:
    columns = tuple(dict.fromkeys(columns))
    others = beyond(columns, inner)
    cells = as_column(Store(inner))
    return replace(rows, cells=cells, columns=columns, has_schema=False, others=others, declared=())


def _may_be_typed(rows: RowSet) -> bool:
    """Whether every value may be in a wrapper, judged cheaply by the first row alone."""
    first = rows.cells.take(np.arange(min(len(rows), 1)))
    # A mapping reads these anyway, so no column is decoded for this alone.
    names = sorted(rows.columns, key=lambda name: not _LIKELY_READ.fullmatch(fold(name)))
    has_plain_cell = any(first.child(name).without(OBJECT).is_present().any() for name in names)
    return not has_plain_cell and any(map(_untyped, first.to_list()))


def _untyped(row: Row) -> Row | None:
    """Unwrap a row in which every value is in a wrapper. Any other row gives None."""
    try:
        return {k: unwrap(v, with_dynamodb=True) for k, v in row.items() if v is not None}
    except NotWrapped:
        return None


def _without_types(rows: RowSet, paths: Collection[str]) -> RowSet:
    """Unwrap typed values. A column stays if a path leads through its wrapper, as `tier.S` does."""
    places = filter(None, map(ColumnNames(rows.columns).locate, paths))
    kept = {name for name, path in places if KEYS_OF_WRAPPERS & {*(path or "").split(".")}}
    given = rows.cells.to_list()
    found = list(map(_untyped, given))
    plain = [
        row | {name: value for name, value in (new or {}).items() if name not in kept}
        for row, new in zip(given, found, strict=True)
    ]
    return replace(_with_rows(rows, plain, rows.columns), has_schema=rows.has_schema)
