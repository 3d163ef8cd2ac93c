"""Values that are still the text that a file has: plain strings, or JSON."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, numbered
from ampfill.transforms.core.columns import canonical, texts
from ampfill.transforms.core.columns.canonical import DOUBTFUL, NULLS
from ampfill.transforms.core.columns.column import (
    ByEntries,
    Column,
    Entries,
    Store,
    as_column,
    choose,
    codes_where,
    keys_in,
    nulls,
)
from ampfill.transforms.core.columns.kinds import (
    BOOL,
    FLOAT,
    INT,
    LIST,
    NESTED,
    NO_TEXT,
    NULL,
    OBJECT,
    WORDS,
    Kinds,
    kinds_of,
)
from ampfill.transforms.core.columns.texts import Texts

_SAMPLED = 128
_LONG_BYTES = 300
_INT64_DIGITS = 18

# The first byte of each character that Python takes for white space, and an escape.
_MAY_BE_SPACE = texts.byte_set(bytes(range(ord(" ") + 1)) + b"\\\xc2\xe1\xe2\xe3")
_KIND_BY_START = np.full(256, INT, np.uint16)
for _start, _kind in zip(b'"{[tfn ', (WORDS, OBJECT, LIST, BOOL, BOOL, NULL, NULL), strict=True):
    _KIND_BY_START[_start] = _kind

_decode_lines = msgspec.json.Decoder().decode_lines
_decode_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode_lines
_decode_items = msgspec.json.Decoder(list[msgspec.Raw]).decode_lines
_dictionary_encode = pc.get_function("dictionary_encode").call
encode_lines = msgspec.json.Encoder().encode_lines


def column_in(store: Callable[[Texts], Store], written: Texts) -> Column:
    """Make a column that stores each text once, unless the texts are long or seldom repeat."""
    if len(written) > _SAMPLED and not written.null_count:
        first = written[:_SAMPLED]
        is_long = len(texts.buffer_of(first)[0]) > _LONG_BYTES * _SAMPLED
        if is_long or len(set(texts.to_list(first))) > 0.9 * _SAMPLED:
            return as_column(store(written))
    coded = _dictionary_encode([written])
    return Column(store(coded.dictionary), codes_of(coded))


def json_column(lines: bytes) -> Column:
    """Make a column of the JSON value on each line."""
    return column_in(lambda each: Json(texts.trimmed(each, 0, 1)), texts.lines_in(lines))


def canonical_column(lines: bytes) -> Column:
    """Make a column of the JSON value on each line, which is already in the form that is sent."""
    return as_column(_Canonical(texts.trimmed(texts.lines_in(lines), 0, 1)))


def without_null_members(column: Column) -> Column:
    """Drop the null members, at any depth, of the values that are not doubtful."""
    has_nulls = column.has_flaw(NULLS) & ~column.has_flaw(DOUBTFUL)
    if not len(at := indexes_of(has_nulls)):
        return column
    firsts, codes = numbered(column.codes[at], column.store.size)
    cleaned = _Canonical(canonical.without_null_members(column.take(at[firsts]).json()))
    return choose(has_nulls, Column(cleaned, codes).placed(at, len(column)), column)


def codes_of(coded: pa.DictionaryArray) -> Indexes:
    indices = coded.indices
    codes = np.frombuffer(indices.buffers()[1], str(indices.type))[indices.offset :][: len(indices)]
    if not indices.null_count:
        return codes.astype(np.intp)
    return codes_where(texts.as_mask(indices.is_valid()), codes)


class _Written(Store):
    def __init__(self, written: Texts) -> None:
        self.size, self.written = len(written), written
        self._data, self._offsets = texts.buffer_of(written)
        self._lengths = self._offsets[1:] - self._offsets[:-1]

    def _byte_at(self, place: int) -> NDArray[np.uint8]:
        if not len(self._data):
            return np.zeros(self.size, np.uint8)
        return self._data.take(self._offsets[:-1] + place, mode="clip")

    def _padded_among(self, first: int, last: int, byte: int) -> Mask:
        """Find padded texts, among those that have this byte so far from either end."""
        found = np.zeros(self.size, bool)
        if len(self._data):
            at_end = self._data.take(self._offsets[1:] - last, mode="clip")
            if len(at := indexes_of((self._byte_at(first) == byte) | (at_end == byte))):
                found[at] = Store(self.read(at)).are_padded
        return found

    def _with_blanks(self, kinds: Kinds, quotes: int) -> Kinds:
        is_text = kinds == WORDS
        is_empty = self._lengths == 2 * quotes
        kinds[is_text & is_empty] = NO_TEXT
        at = indexes_of(is_text & ~is_empty & _MAY_BE_SPACE[self._byte_at(quotes)])
        if len(at):
            kinds[at] = kinds_of(self.read(at))
        return kinds

    def _json_beside(self, usual: Texts, is_odd: Mask) -> Texts:
        """The odd ones are written anew."""
        at = indexes_of(is_odd)
        if not len(at):
            return usual
        parts = [canonical.as_json(self.read(some)) for some in self._slices(at)]
        if len(at) == self.size:
            return pa.concat_arrays(parts)
        places = self.every.copy()
        places[at] = self.size + np.arange(len(at))
        return texts.taken(pa.concat_arrays([usual, *parts]), places)

    def _slices(self, at: Indexes) -> Iterator[Indexes]:
        return (at[part] for part in texts.slices_of(self._lengths[at]))


class Strings(_Written):
    is_valid_unicode = True

    def read(self, at: Indexes) -> list[Any]:
        return texts.to_list(texts.taken(self.written, at).view(pa.large_string()))

    @cached_property
    def kinds(self) -> Kinds:
        return self._with_blanks(np.full(self.size, WORDS, np.uint16), quotes=0)

    @cached_property
    def json(self) -> Texts:
        data = self._data
        is_special = (data < ord(" ")) | (data == ord('"')) | (data == ord("\\"))
        needs_escape = texts.holding(is_special, self._offsets)
        return self._json_beside(texts.wrapped(b'"', self.written, b'"'), needs_escape)

    @cached_property
    def utf8(self) -> Texts:
        return self.written

    @cached_property
    def are_padded(self) -> Mask:
        return self._padded_among(0, 1, 0)


class Json(_Written, ByEntries):
    """Values as valid JSON texts, each on one line."""

    flaw_of_nulls = NULLS

    def read(self, at: Indexes) -> list[Any]:
        try:
            return list(_decode_lines(self._lines(at)))
        except (ValueError, msgspec.DecodeError):  # Half a character, or a number out of range.
            self.flaw_of_nulls = DOUBTFUL
            return list(map(jsontext.loads, texts.to_list(texts.taken(self.written, at))))

    @cached_property
    def kinds(self) -> Kinds:
        kinds = _KIND_BY_START[self._byte_at(0)]
        if len(at := indexes_of(kinds == INT)):
            data, offsets = texts.buffer_of(texts.taken(self.written, at))
            kinds[at[texts.holding((data == ord(".")) | (data > ord("9")), offsets)]] = FLOAT
        return self._with_blanks(kinds, quotes=1)

    @cached_property
    def json(self) -> Texts:
        first = self._byte_at(0)
        is_odd = (self.kinds & (NESTED | FLOAT) > 0) | (first == ord(" ")) | self._has_escape
        is_odd |= (first == ord("-")) & (self._byte_at(1) == ord("0"))
        return self._json_beside(self.written, is_odd)

    @cached_property
    def utf8(self) -> Texts:
        return Store(self.all).utf8 if self._has_escape.any() else texts.trimmed(self.written, 1, 1)

    @cached_property
    def are_padded(self) -> Mask:
        return self._padded_among(len('"'), len(r'\u0000"'), ord("\\"))

    @cached_property
    def integers(self) -> NDArray[np.int64]:
        found, at = np.zeros(self.size, np.int64), indexes_of(self.kinds == INT)
        if np.any(self._lengths[at] > _INT64_DIGITS):
            return Store(self.all).integers
        if len(at):
            found[at] = texts.taken(self.written, at).view(pa.large_string()).cast(pa.int64())
        return found

    @cached_property
    def entries(self) -> Entries:
        shapes: list[tuple[str, ...]] = []

        def values_of(objects: list[Any]) -> Any:
            shapes.extend(map(tuple, objects))
            return map(dict.values, objects)

        try:
            rows, values = self._members(OBJECT, _decode_members, values_of)
        except (ValueError, msgspec.DecodeError):  # A key has half a character.
            return Store(self.all).entries
        return Entries(rows, keys_in(shapes), values)

    @cached_property
    def items(self) -> Entries:
        rows, values = self._members(LIST, _decode_items, iter)
        return Entries(rows, nulls(len(rows)), values)

    def _members(
        self, kind: int, decode: Callable[[Any], list[Any]], values_of: Callable[[list[Any]], Any]
    ) -> tuple[Indexes, Column]:
        at, sizes, lines = indexes_of(self.kinds == kind), list[int](), []
        for some in self._slices(at):
            holders = decode(self._lines(some))
            sizes += map(len, holders)
            lines.append(encode_lines(list(chain.from_iterable(values_of(holders)))))
        return at.repeat(sizes), json_column(b"".join(lines))

    def _lines(self, at: Indexes) -> memoryview:
        return texts.join_with(texts.taken(self.written, at), b"\n")

    @cached_property
    def _has_escape(self) -> Mask:
        return texts.holding(self._data == ord("\\"), self._offsets)


class _Canonical(Json):
    @cached_property
    def json(self) -> Texts:
        return self.written
