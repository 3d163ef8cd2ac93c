"""A column as objects, whether it holds them, their JSON text, or lists of key/value records."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ampfill.transforms.core.arrays import indexes_of, mask_at, numbered
from ampfill.transforms.core.columns.builders import objects
from ampfill.transforms.core.columns.column import Column, Entries, choose
from ampfill.transforms.core.columns.kinds import (
    BOOL,
    FLOAT,
    INT,
    LIST,
    NAN,
    NULL,
    OBJECT,
    TEXT,
    WORDS,
)
from ampfill.transforms.core.columns.projection import decoded
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.jsontext import json_or_text
from ampfill.transforms.events.values.conversions import (
    SLOT_KEYS,
    TYPED_SLOTS,
    to_float,
    to_int,
    to_object,
    typed_value,
)

Wanted = Callable[[str], object]
"""A test of a key, or of a column's name."""


def as_objects(scope: Scope, name: str, column: Column) -> Column:
    """Apply `to_object` to a whole column. A row with no value may stay null."""
    if not column.may_be(~(NULL | OBJECT)):
        return column
    column = _with_texts_decoded(name, column)
    is_other = ~column.are(NULL | OBJECT)
    if not is_other.any():
        return column
    rows, _, records = column.items()
    keys = records.child("key")
    is_paired = column.are(LIST) & ~mask_at(rows[~keys.are(TEXT)], len(column))
    parsed = scope.mend(is_other & ~is_paired, partial(to_object, name), column)
    if not is_paired.any():
        return parsed
    pairs = Entries(rows, keys, records.child("value")).only(is_paired[rows])
    pairs = pairs._replace(values=_typed(scope.over(pairs.rows), pairs.values))
    return choose(is_paired, objects(pairs, len(column)), parsed)


def _with_texts_decoded(name: str, column: Column) -> Column:
    """Decode the texts that are plainly the JSON of an object, and leave the other values."""
    if not (column.store.is_valid_unicode and len(at := indexes_of(column.are(WORDS)))):
        return column
    firsts, codes = numbered(column.codes[at], column.store.size)
    found = decoded(column.take(at[firsts]).utf8(), name).take(codes).placed(at, len(column))
    return choose(found.are(OBJECT), found, column)


def as_json_values(name: str, column: Column) -> Column:
    """Parse text that its file declares to be JSON. Text that is not JSON stays as it is."""
    column = _with_texts_decoded(name, column)
    is_text = column.are(WORDS)
    return choose(is_text, column.where(is_text).map(json_or_text), column)


def own_entries(scope: Scope, name: str, column: Column) -> Entries:
    """List the entries of objects to which others will be added. False and 0 count as no object."""
    is_zero = column.where(column.are(BOOL | INT | FLOAT)).test(lambda value: value == 0)
    return as_objects(scope, name, column.where(~is_zero)).entries().without(NULL)


def with_numbers(scope: Scope, entries: Entries, integers: Wanted, floats: Wanted) -> Entries:
    """Read the values under such keys as whole numbers, or as floats."""
    rows, keys, values = entries
    is_odd = keys.test(integers) & ~values.are(NULL | INT)
    is_odd |= keys.test(floats) & ~values.are(NULL | FLOAT | NAN)

    def number(key: str, value: Any) -> int | float | None:
        return to_int(key, value) if integers(key) else to_float(key, value)

    return Entries(rows, keys, scope.over(rows).mend(is_odd, number, keys, values))


def _typed(scope: Scope, values: Column) -> Column:
    if not SLOT_KEYS.issuperset(values.store.keys()):
        return scope.each(typed_value, values)
    found, is_sought = values.without(OBJECT), values.are(OBJECT)
    for slot, convert in TYPED_SLOTS.items():
        given = values.child(slot).where(is_sought)
        is_sought = is_sought & given.are(NULL)
        if convert:
            is_odd = ~given.are(NULL | (INT if convert is to_int else FLOAT))
            given = scope.mend(is_odd, partial(convert, slot), given)
        found = given.otherwise(found)
    return found
