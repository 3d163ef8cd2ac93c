"""Arrow arrays as columns. A value becomes a Python object only if it is asked for, and once."""

import contextlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.types as kinds

from transforms.core.arrays import Flags, Indexes, picked, places_in
from transforms.core.columns.built import in_every_row, numbers
from transforms.core.columns.column import (
    Column,
    Entries,
    Store,
    column_of,
    nulls,
    whole,
)
from transforms.core.columns.kinds import LIST, NULL, OBJECT
from transforms.core.columns.texts import TEXTS, as_flags
from transforms.core.columns.written import Strings, codes_of, column_in
from transforms.read.formats.parquet.values import ArrowValues, rows_from


def column_from(array: pa.Array) -> Column:
    kind = array.type
    if array.null_count == len(array):
        return nulls(len(array))
    if kinds.is_struct(kind):
        fields = dict(zip((one.name for one in kind), array.flatten(), strict=True))
        return whole(Structs(fields, as_flags(array.is_valid())))
    if kinds.is_list(kind) or kinds.is_large_list(kind):
        return whole(_Lists(array))
    is_coded = kinds.is_dictionary(kind)
    if (kind.value_type if is_coded else kind) in (pa.string(), pa.large_string()):
        if is_coded and not array.dictionary.null_count:
            column = Column(Strings(array.dictionary.cast(TEXTS)), codes_of(array))
        else:
            column = column_in(Strings, array.cast(pa.large_string()).view(TEXTS))
        with contextlib.suppress(pa.ArrowInvalid):
            column.store.utf8.view(pa.large_string()).validate(full=True)
            return column
    if is_coded:
        return column_from(array.dictionary_decode())
    if kinds.is_nested(kind) or kinds.is_float16(kind):
        return column_of(ArrowValues().values(array))
    # By their bits, as Arrow takes -0.0 for 0.0.
    bits = getattr(pa, f"int{kind.bit_width}")() if kinds.is_floating(kind) else kind
    coded = array.view(bits).dictionary_encode()
    values, codes = coded.dictionary.view(kind), codes_of(coded)
    if kinds.is_signed_integer(kind):
        return Column(numbers(values.to_numpy().astype(np.int64)).store, codes)
    return Column(Store(ArrowValues().values(values)), codes)


def dictionaries_in(arrays: Iterable[pa.Array]) -> Iterator[pa.DictionaryArray]:
    for array in arrays:
        if kinds.is_dictionary(array.type):
            yield array
        elif kinds.is_struct(array.type):
            yield from dictionaries_in(array.flatten())
        elif kinds.is_nested(array.type):
            yield from dictionaries_in([array.values])


class Structs(Store):
    def __init__(self, fields: dict[str, pa.Array | list[Any]], is_valid: Flags) -> None:
        """A field may have been converted already."""
        self.size, self.kinds = len(is_valid), np.where(is_valid, OBJECT, NULL).astype(np.uint16)
        self._fields, self._is_valid = fields, is_valid
        self._children: dict[str, Column] = {}

    def read(self, at: Indexes) -> list[Any]:
        places = pa.array(at)
        columns = [
            picked(one, at) if isinstance(one, list) else ArrowValues().values(one.take(places))
            for one in (self._fields.values() if len(at) else ())
        ]
        rows = zip(rows_from(list(self._fields), columns, len(at)), self._is_valid[at], strict=True)
        return [row if is_valid else None for row, is_valid in rows]

    def child(self, key: str) -> Column:
        if key not in self._children:
            one = self._fields.get(key, pa.nulls(self.size))
            self._children[key] = column_of(one) if isinstance(one, list) else column_from(one)
        return self._children[key]

    def has(self, key: str) -> Flags:
        return self._is_valid & (key in self._fields)

    def keys(self) -> set[str]:
        return set(self._fields)

    @cached_property
    def entries(self) -> Entries:
        at = places_in(self._is_valid)
        return in_every_row({key: self.child(key).take(at) for key in self._fields}).within(at)


class _Lists(Store):
    def __init__(self, array: pa.Array) -> None:
        self.size, self._array = len(array), array
        self.kinds = np.where(as_flags(array.is_valid()), LIST, NULL).astype(np.uint16)

    def read(self, at: Indexes) -> list[Any]:
        return ArrowValues().values(self._array.take(at)) if len(at) else []

    @cached_property
    def items(self) -> Entries:
        rows = self.every.repeat(pc.list_value_length(self._array).fill_null(0).to_numpy())
        return Entries(rows, nulls(len(rows)), column_from(self._array.flatten()))
