"""Columns of Avro values, read by array from the places that a scan has noted."""

import contextlib
import math
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, starts_of
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.builders import in_every_row
from ampfill.transforms.core.columns.column import (
    Column,
    Entries,
    Store,
    as_column,
    column_of,
    nulls,
)
from ampfill.transforms.core.columns.kinds import LIST, OBJECT
from ampfill.transforms.core.columns.text_stores import Strings, column_in
from ampfill.transforms.read.formats.arrow import column_from
from ampfill.transforms.read.formats.avro.decoder import Block, Decoder, Type

_INT64_BYTES = 9
"""A varint of so many bytes always fits into 64 bits."""


class Scanned:
    """Blocks that have been scanned, joined as one. Their schema is not recursive."""

    def __init__(self, decoder: Decoder, blocks: list[Block]) -> None:
        self._decoder, self._tables = decoder, [one.tables for one in blocks]
        self._starts = starts_of(np.array([len(one.data) for one in blocks]))[:-1]
        self._whole = Block(b"".join(one.data for one in blocks), 0)
        self._whole.free = math.inf
        self._data = np.frombuffer(self._whole.data, np.uint8)

    def rows(self) -> Column:
        return self.column(self._decoder.row, self.table(self._decoder.row)[:, 0])

    def table(self, kind: Type) -> NDArray[np.intp]:
        parts = [one.get(kind.table, b"") for one in self._tables]
        width = self._decoder.widths[kind.table]
        places = np.frombuffer(b"".join(parts), np.uint32).reshape(-1, width)
        return places + self._starts.repeat([len(one) // (4 * width) for one in parts])[:, None]

    def values(self, kind: Type, at: Indexes) -> list[Any]:
        read, block = self._decoder.reader_of(kind), self._whole
        return [read(block.data, place, block)[0] for place in at.tolist()]

    def column(self, kind: Type, at: Indexes) -> Column:
        """Make a column of the values that begin at these offsets, which are in order."""
        if kind.kind == "null" or not len(at):
            return nulls(len(at))
        if kind.kind in ("record", "array"):
            return as_column((_Records if kind.kind == "record" else _Arrays)(self, kind, at))
        if kind.kind == "union":
            return self._union(kind, at)
        with contextlib.suppress(OverflowError, pa.ArrowInvalid):
            if kind.kind == "string":
                return self._strings(at)
            if kind.kind != "other":
                return column_from(pa.array(self._numbers(kind, at)))
        return column_of(self.values(kind, at))

    def _union(self, kind: Type, at: Indexes) -> Column:
        chosen, branches = self._data.take(at) >> 1, []
        for number in indexes_of(np.bincount(chosen) > 0).tolist():
            some = indexes_of(chosen == number)
            branches.append(self.column(kind.parts[number], at[some] + 1).placed(some, len(at)))
        return reduce(Column.otherwise, branches)

    def _strings(self, at: Indexes) -> Column:
        sizes, starts = self._longs(at)
        column = column_in(Strings, texts.between(self._data, starts, starts + sizes))
        column.store.utf8.view(pa.large_string()).validate(full=True)
        return column

    def _numbers(self, kind: Type, at: Indexes) -> NDArray[Any]:
        if kind.kind == "double":
            return self._data.take(at[:, None] + np.arange(8)).view("<f8").ravel()
        return self._data.take(at) != 0 if kind.kind == "boolean" else self._longs(at)[0]

    def _longs(self, at: Indexes) -> tuple[NDArray[np.int64], Indexes]:
        """Read zigzag varints, and return them with where each ends."""
        byte = self._data.take(at)
        found, ends, open_ = (byte & 127).astype(np.int64), at + 1, indexes_of(byte > 127)
        for count in range(1, _INT64_BYTES + 1):
            if not len(open_):
                return found >> 1 ^ -(found & 1), ends
            byte = self._data.take(ends[open_])
            found[open_] |= (byte & 127).astype(np.int64) << 7 * count
            ends[open_] += 1
            open_ = open_[byte > 127]
        raise OverflowError


class _Nested(Store):
    def __init__(self, scanned: Scanned, kind: Type, places: Indexes) -> None:
        self.size, self._scanned, self._kind, self._places = len(places), scanned, kind, places
        self.kinds = np.full(self.size, OBJECT if kind.kind == "record" else LIST, np.uint16)

    def read(self, at: Indexes) -> list[Any]:
        return self._scanned.values(self._kind, self._places[at])


class _Records(_Nested):
    def child(self, key: str) -> Column:
        if key not in self._children and key in self._numbers:
            number = self._numbers[key]
            places = np.ascontiguousarray(self._fields[:, number])
            self._children[key] = self._scanned.column(self._kind.parts[number], places)
        return self._children[key] if key in self._children else nulls(self.size)

    def has(self, key: str) -> Mask:
        return np.full(self.size, key in self._numbers)

    def keys(self) -> set[str]:
        return set(self._numbers)

    @cached_property
    def entries(self) -> Entries:
        return in_every_row({key: self.child(key) for key in self._numbers})

    @cached_property
    def _children(self) -> dict[str, Column]:
        return {}

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self._kind.names)}

    @cached_property
    def _fields(self) -> NDArray[np.intp]:
        table = self._scanned.table(self._kind)
        if len(table) > self.size:  # Its type is used elsewhere too.
            table = table[table[:, 0].searchsorted(self._places)]
        return table[:, 1:]


class _Arrays(_Nested):
    @cached_property
    def items(self) -> Entries:
        arrays, items = self._scanned.table(self._kind).T
        firsts = arrays.searchsorted(self._places)
        sizes = arrays.searchsorted(self._places, "right") - firsts
        rows = self.every.repeat(sizes)
        at = np.arange(len(rows)) + (firsts - starts_of(sizes)[:-1]).repeat(sizes)
        return Entries(rows, nulls(len(rows)), self._scanned.column(self._kind.parts[0], items[at]))
