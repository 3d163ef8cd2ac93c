"""Rows that a loader has put inside something else: an envelope, or a type for every value."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from transforms.core.arrays import Flags, places_in
from transforms.core.columns.column import Store, whole
from transforms.core.columns.kinds import EMPTY, OBJECT
from transforms.core.columns.scope import Scope
from transforms.core.errors import Refused
from transforms.core.names import fold
from transforms.core.rows import RowSet, beyond, keys_of
from transforms.core.scalars import Row
from transforms.core.wrapper_keys import KEYS_OF_WRAPPERS
from transforms.events.mapping.paths import Columns
from transforms.events.values.objects import as_objects
from transforms.events.values.wrappers import NotWrapped, unwrap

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
"""The column that holds the row, and those by which its envelope is known."""
_LIKELY_READ = re.compile("event(type|name)?|type|time(stamp)?|(user|device)id")


class Opened(NamedTuple):
    rows: RowSet
    """One for each that was given."""
    layers: list[RowSet]
    """From the outermost to these."""
    holders: list[str]
    is_empty: Flags
    """As a loader's notes to itself are, and its records of deletions."""
    refusals: dict[int, Refused]

    def filled(self) -> RowSet:
        return self.rows.take(places_in(~self.is_empty))


def opened(
    rows: RowSet, fits: Callable[[Columns], bool], paths: Collection[str] | None = ()
) -> Opened:
    """An envelope stays shut if the mapping finds what it needs without opening it.

    What the mapping's `paths` name stays within reach. With None, it is given whole rows.
    """
    layers, holders, scope = [rows], list[str](), Scope(len(rows))
    is_empty = np.zeros(len(rows), bool)
    while paths is not None and (holder := _holder_in(rows)) and not fits(Columns(rows.columns)):
        given = rows.column(holder)
        is_empty |= given.are(EMPTY)
        contents = as_objects(scope, holder, given)
        inner = [row or {} for row in contents.where(contents.are(OBJECT)).to_list()]
        named = {one.column for one in map(Columns(rows.columns).locate, paths) if one}
        for name in named - rows.from_path.keys():
            cells = zip(rows.column(name).to_list(), inner, strict=True)
            inner = [{name: cell} | row for cell, row in cells]
        rows = _with_rows(rows, inner, (*keys_of(inner), *rows.from_path))
        layers, holders = [*layers, rows], [*holders, holder]
    if paths is not None and _may_be_typed(rows):
        rows = layers[-1] = _without_types(rows, paths)
    return Opened(rows, layers, holders, is_empty, scope.refusals)


def _holder_in(rows: RowSet) -> str | None:
    columns = Columns(rows.columns)
    found = (list(map(columns.spellings, names)) for names in _ENVELOPES)
    return next((spelt[0][0] for spelt in found if all(spelt)), None)


def _with_rows(rows: RowSet, inner: list[Row], columns: tuple[str, ...]) -> RowSet:
    columns = tuple(dict.fromkeys(columns))
    others = beyond(columns, inner)
    cells = whole(Store(inner))
    return replace(rows, cells=cells, columns=columns, has_schema=False, others=others, declared=())


def _may_be_typed(rows: RowSet) -> bool:
    """By its first row, so that other sets cost next to nothing."""
    first = rows.cells.take(np.arange(min(len(rows), 1)))
    # A mapping reads these anyway, so no column is decoded for this alone.
    names = sorted(rows.columns, key=lambda name: not _LIKELY_READ.fullmatch(fold(name)))
    has_plain_cell = any(first.child(name).without(OBJECT).is_present().any() for name in names)
    return not has_plain_cell and any(map(_untyped, first.to_list()))


def _untyped(row: Row) -> Row | None:
    """If every one of its values is in a wrapper."""
    try:
        return {k: unwrap(v, with_dynamodb=True) for k, v in row.items() if v is not None}
    except NotWrapped:
        return None


def _without_types(rows: RowSet, paths: Collection[str]) -> RowSet:
    """A column stays as it is if a path leads through its wrapper, as `tier.S` does."""
    places = filter(None, map(Columns(rows.columns).locate, paths))
    kept = {name for name, path in places if KEYS_OF_WRAPPERS & {*(path or "").split(".")}}
    given = rows.cells.to_list()
    found = list(map(_untyped, given))
    plain = [
        row | {name: value for name, value in (new or {}).items() if name not in kept}
        for row, new in zip(given, found, strict=True)
    ]
    return replace(_with_rows(rows, plain, rows.columns), has_schema=rows.has_schema)
