"""Objects, lists and numbers that are built from arrays, and never as Python values."""

from collections.abc import Mapping
from functools import cached_property
from itertools import islice, repeat
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, mask_at
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.canonical import DOUBTFUL, NULLS, UNENCODABLE, Flaws
from ampfill.transforms.core.columns.column import (
    NO_ENTRIES,
    ByEntries,
    Column,
    Entries,
    Store,
    as_column,
    concat_columns,
    concat_entries,
    constant,
    nulls,
)
from ampfill.transforms.core.columns.kinds import INT, LIST, MILLIS, NULL, OBJECT, Kinds
from ampfill.transforms.core.columns.texts import TEXTS, Coded, Texts
from ampfill.transforms.core.scalars import Millis


class _Nested(ByEntries):
    def __init__(self, members: Entries, size: int, kind: int) -> None:
        self.size, self._members, self._kind = size, members, kind
        self.kinds = np.full(size, kind, np.uint16)
        self.entries = members if kind == OBJECT else NO_ENTRIES
        self.items = members if kind == LIST else NO_ENTRIES

    def read(self, at: Indexes) -> list[Any]:
        is_object, chosen = self._kind == OBJECT, Column(self, at)
        rows, keys, values = chosen.entries() if is_object else chosen.items()
        members = zip(keys.to_list(), values.to_list(), strict=True) if is_object else None
        sizes = np.bincount(rows, minlength=len(at)).tolist()
        runs = map(islice, repeat(members or iter(values.to_list())), sizes)
        return list(map(dict if is_object else list, runs))

    @cached_property
    def json(self) -> Texts:
        rows, keys, values = self._members
        members = Coded(values.store.json, values.codes)
        if self._kind == LIST:
            commas = Coded(texts.constants(b","), np.zeros(len(rows), np.intp))
            return texts.enclosed(rows, commas, members, self.size, b"[]")
        labels = Coded(texts.wrapped(b",", keys.store.json, b":"), keys.codes)
        return texts.enclosed(rows, labels, members, self.size, b"{}")

    @cached_property
    def flaws(self) -> Flaws:
        rows, keys, values = self._members
        flaws = np.zeros(self.size, np.uint8)
        flaws[rows[values.has_flaw(NULLS) | ~values.is_present()]] = NULLS
        flaws[rows[values.has_flaw(DOUBTFUL)]] = DOUBTFUL
        is_unencodable = values.has_flaw(UNENCODABLE) | keys.has_flaw(UNENCODABLE)
        flaws[rows[is_unencodable]] = DOUBTFUL | UNENCODABLE
        return flaws


class _SortedKeys(Store):
    """A store of keys that are distinct and sorted, so that their codes sort as they do."""


class _Numbers(Store):
    def __init__(self, numbers: NDArray[np.int64], kind: int) -> None:
        self.size, self.integers = len(numbers), numbers
        self.kinds: Kinds = np.full(self.size, kind, np.uint16)
        self.flaws = np.zeros(self.size, np.uint8)
        self._kind = kind

    def read(self, at: Indexes) -> list[Any]:
        numbers: list[Any] = self.integers[at].tolist()
        return list(map(Millis, numbers)) if self._kind == MILLIS else numbers

    @cached_property
    def json(self) -> Texts:
        return pa.array(self.integers).cast(pa.large_string()).view(TEXTS)


def numbers(values: NDArray[np.int64], kind: int = INT) -> Column:
    return as_column(_Numbers(values, kind))


def lists(items: Entries, length: int) -> Column:
    """Make a column of lists from their items, which are in the order of their rows."""
    return as_column(_Nested(items, length, LIST))


def objects(entries: Entries, length: int) -> Column:
    """Make a column of objects from entries. Where a row has a key twice, the later wins."""
    entries, places = with_sorted_keys(entries)
    if np.any(places[1:] <= places[:-1]):
        order = np.argsort(places, kind="stable")
        places = places[order]
        entries = entries.take(order[np.append(places[1:] != places[:-1], True)])
    return as_column(_Nested(entries, length, OBJECT))


def with_sorted_keys(entries: Entries) -> tuple[Entries, NDArray[np.int64]]:
    """Recode the keys in sorted order, and number the entries by row and then by key."""
    if isinstance(entries.keys.store, _SortedKeys):
        return entries, entries.rows * entries.keys.store.size + entries.keys.codes
    used, codes = entries.keys.distinct()
    names = sorted(set(used))
    rank_of = dict(zip(names, range(len(names)), strict=True))
    ranks = np.fromiter(map(rank_of.__getitem__, used), np.intp, len(used))[codes]
    return entries._replace(keys=Column(_SortedKeys(names), ranks)), entries.rows * len(
        names
    ) + ranks


def are_repeated(entries: Entries) -> Mask:
    """Mark the entries whose row has their key more than once."""
    _, places, counts = np.unique(
        with_sorted_keys(entries)[1], return_inverse=True, return_counts=True
    )
    return np.asarray(counts[places] > 1)


def named_entries(columns: Mapping[str, Column], without: int = NULL) -> Entries:
    """Make an entry for each cell that is not of those kinds, with its column's name as key."""
    parts = []
    for name, column in columns.items():
        if without & NULL and not column.may_be(~without):
            continue
        rows = indexes_of(~column.are(without))
        parts.append(Entries(rows, constant(name, len(rows)), column.take(rows)))
    return concat_entries(parts)


def in_every_row(columns: Mapping[str, Column]) -> Entries:
    """Make an entry for each cell, in the order of their rows."""
    if not columns:
        return NO_ENTRIES
    values = in_turn(list(columns.values()))
    keys = Column(Store(list(columns)), np.arange(len(values.rows)) % len(columns))
    return values._replace(keys=keys)


def in_turn(columns: list[Column]) -> Entries:
    """Make the items of a list for each row, which has each column's value in turn."""
    rows, values = np.arange(len(columns[0])).repeat(len(columns)), concat_columns(columns)
    codes = values.codes.reshape(len(columns), -1).T.ravel()
    return Entries(rows, nulls(len(rows)), Column(values.store, codes))


def has_entries(column: Column) -> Mask:
    if not column.may_be(OBJECT):
        return np.zeros(len(column), bool)
    return mask_at(column.store.entries.rows, column.store.size + 1)[column.codes]


def objects_or_nulls(entries: Entries, length: int) -> Column:
    return objects(entries, length).where(mask_at(entries.rows, length))
