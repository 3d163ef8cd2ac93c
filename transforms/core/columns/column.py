"""A column of JSON values.

A column is a store of values, and for each row the code of its value there. Most columns of a batch
have few distinct values, so what is worked out for a value is worked out in the store, once.
Picking and blanking rows changes only the codes.

A store need not hold Python objects. Those over Arrow arrays, JSON text or other columns make them
only for the rows that are asked for.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, chain, compress, count, repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import (
    Indexes,
    Mask,
    grouped,
    indexes_of,
    mask_at,
    numbered,
    picked,
    runs_at,
)
from ampfill.transforms.core.columns import canonical, texts
from ampfill.transforms.core.columns.canonical import DOUBTFUL, Flaws
from ampfill.transforms.core.columns.kinds import (
    FLOAT,
    INT,
    LIST,
    MILLIS,
    NAN,
    NESTED,
    NULL,
    OBJECT,
    WORDS,
    Kinds,
    kinds_of,
)
from ampfill.transforms.core.columns.texts import Coded, Texts

ABSENT = -1
"""The code of a null. As an index it finds an array's last item, which is kept for it."""
LARGEST = 2**63 - 1
"""`integers` gives this, with the number's sign, for any number that is larger."""

_COMPARABLE = ({str, int, type(None)}, {str, bool, type(None)})
"""Python takes 1, 1.0 and True for one key. Within these sets, equal values are the same."""


class Entries(NamedTuple):
    """The members of objects, each with its object's row. A list's items have no keys."""

    rows: Indexes
    keys: "Column"
    values: "Column"

    def take(self, at: Indexes) -> "Entries":
        return Entries(self.rows.take(at), self.keys.take(at), self.values.take(at))

    def only(self, wanted: Mask) -> "Entries":
        return self if wanted.all() else self.take(indexes_of(wanted))

    def without(self, kinds: int) -> "Entries":
        return self.only(~self.values.are(kinds))

    def within(self, rows: Indexes) -> "Entries":
        """Lift entries of nested values to the outer rows.

        `rows` gives the outer row of each value.
        """
        return self._replace(rows=rows[self.rows])

    def first_values(self, length: int) -> "Column":
        """Make a column of `length` rows, with the value of each row's first entry."""
        rows, firsts = np.unique(self.rows, return_index=True)
        return self.values.take(firsts).placed(rows, length)


class Store:
    """Python values in a list. A subclass that holds them otherwise has its own `read`."""

    is_valid_unicode = False
    """Whether all of its text is known to be valid, so that `utf8` has lost nothing."""
    flaw_of_nulls = DOUBTFUL
    """The flaw that a `null` in a value's JSON gives it. In Python, it might have been a NaN."""

    def __init__(self, values: list[Any]) -> None:
        self.all, self.size = values, len(values)

    def read(self, at: Indexes) -> list[Any]:
        return picked(self.all, at)

    @cached_property
    def all(self) -> list[Any]:
        return self.read(self.every)

    @cached_property
    def every(self) -> Indexes:
        return np.arange(self.size)

    @cached_property
    def kinds(self) -> Kinds:
        return kinds_of(self.all)

    @cached_property
    def may_hold(self) -> int:
        """The kinds of all of its values, as one set of bits."""
        return int(np.bitwise_or.reduce(self.kinds))

    @cached_property
    def json(self) -> Texts:
        return canonical.as_json(self.all)

    @cached_property
    def utf8(self) -> Texts:
        """Each value's text as UTF-8. It is empty for a value that is no text."""
        return texts.texts_of(
            [one.encode("utf-8", "replace") if type(one) is str else b"" for one in self.all]
        )

    @cached_property
    def digests(self) -> NDArray[np.uint64]:
        """A 64-bit digest of each value's `utf8`."""
        return texts.digests_of(self.utf8)

    @cached_property
    def flaws(self) -> Flaws:
        written = self.json
        may_hide_nulls = self.kinds & (NESTED | FLOAT | NAN) > 0
        return canonical.flaws_of(written, may_hide_nulls, self.flaw_of_nulls)

    @cached_property
    def any_flaws(self) -> int:
        return int(np.bitwise_or.reduce(self.flaws))

    @cached_property
    def integers(self) -> NDArray[np.int64]:
        found, (at, values) = np.zeros(self.size, np.int64), self._of_kind(INT | MILLIS)
        if values and not -LARGEST <= min(values) <= max(values) <= LARGEST:
            values = [max(-LARGEST, min(value, LARGEST)) for value in values]
        found[at] = np.fromiter(values, np.int64, len(values))
        return found

    @cached_property
    def are_padded(self) -> Mask:
        """Marks the texts that begin or end with a NUL."""
        found, (at, words) = np.zeros(self.size, bool), self._of_kind(WORDS)
        if "\0" in "".join(words):
            found[at] = [text != text.strip("\0") for text in words]
        return found

    def child(self, key: str) -> "Column":
        at, objects = self._objects
        return column_of(list(map(dict.get, objects, repeat(key)))).placed(at, self.size)

    def has(self, key: str) -> Mask:
        found, (at, objects) = np.zeros(self.size, bool), self._objects
        found[at] = np.fromiter(map(dict.__contains__, objects, repeat(key)), bool, len(at))
        return found

    def keys(self) -> set[str]:
        return set().union(*self._objects[1])

    @cached_property
    def entries(self) -> Entries:
        """The members of its objects, in the order of their rows."""
        at, objects = self._objects
        values = as_column(Store(list(chain.from_iterable(map(dict.values, objects)))))
        keys = keys_in(list(map(tuple, objects)))
        return Entries(at.repeat(np.fromiter(map(len, objects), np.intp, len(at))), keys, values)

    @cached_property
    def items(self) -> Entries:
        at, lists = self._of_kind(LIST)
        values = as_column(Store(list(chain.from_iterable(lists))))
        rows = at.repeat(np.fromiter(map(len, lists), np.intp, len(at)))
        return Entries(rows, nulls(len(rows)), values)

    @cached_property
    def _objects(self) -> tuple[Indexes, list[Any]]:
        return self._of_kind(OBJECT)

    def _of_kind(self, kinds: int) -> tuple[Indexes, list[Any]]:
        is_wanted = self.kinds & kinds > 0
        at = indexes_of(is_wanted)
        if len(at) in (0, self.size):
            return at, self.all if len(at) else []
        return at, list(compress(self.all, is_wanted.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.all,)


class ByEntries(Store):
    """A store that answers questions about keys from its `entries`, without making any object."""

    def child(self, key: str) -> "Column":
        found = self._under(key)
        return found.values.placed(found.rows, self.size)

    def has(self, key: str) -> Mask:
        return mask_at(self._under(key).rows, self.size)

    def keys(self) -> set[str]:
        return set(self.entries.keys.store.all)

    def _under(self, key: str) -> Entries:
        return self.entries.only(self.entries.keys.is_among(key))


class Column:
    """One JSON value for each row of a batch. A column never changes: its methods make new ones.

    Each distinct value is stored once, and each row has the code of its value:

    >>> plans = column_of(["free", "pro", None, "free"])
    >>> plans.store.all, plans.codes.tolist()
    (['free', 'pro'], [0, 1, -1, 0])

    A question about every row gives a mask, and `where` makes the other rows null:

    >>> is_free = plans.is_among("free")
    >>> is_free.tolist()
    [True, False, False, True]
    >>> plans.where(is_free).otherwise(constant("other", 4)).to_list()
    ['free', 'other', 'other', 'free']

    `child` looks into objects, and `items` lists the items of lists with the row of each:

    >>> orders = column_of([{"skus": ["a", "b"]}, 7, {"skus": ["c"]}])
    >>> skus = orders.child("skus").items()
    >>> skus.rows.tolist(), skus.values.to_list()
    ([0, 0, 2], ['a', 'b', 'c'])
    """

    __slots__ = ("_kinds", "codes", "store")

    def __init__(self, store: Store, codes: Indexes) -> None:
        self.store = store
        self.codes = codes
        self._kinds: Kinds | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, at: Indexes) -> "Column":
        return Column(self.store, self.codes.take(at))

    def where(self, wanted: Mask) -> "Column":
        """Keep the values of the wanted rows, and make the others null."""
        if not self.store.size or np.count_nonzero(wanted) == len(wanted):
            return self
        return Column(self.store, codes_where(wanted, self.codes))

    def without(self, kinds: int) -> "Column":
        return self.where(~self.are(kinds)) if self.may_be(kinds & ~NULL) else self

    def placed(self, at: Indexes, length: int) -> "Column":
        """Make a column that has these values in the given rows, which are in order."""
        if len(at) == length:
            return self
        codes = np.full(length, ABSENT)
        codes[at] = self.codes
        return Column(self.store, codes)

    def otherwise(self, other: "Column") -> "Column":
        if not (self.store.size and other.store.size):
            return self if self.store.size else other
        return choose(self.is_present(), self, other)

    def to_list(self) -> list[Any]:
        if self.codes is self.store.every:
            return self.store.all
        values, codes = self.distinct()
        return picked(values, codes)

    def distinct(self) -> tuple[list[Any], Indexes]:
        """Return the values in use, and the index of each row's value among them."""
        if self.codes is self.store.every:
            return self.store.all, self.codes
        if not self.store.size:
            return [None] * bool(len(self)), np.zeros(len(self), np.intp)
        firsts, places = numbered(self.codes + 1, self.store.size + 1)
        used = self.codes[firsts]
        has_null = bool(len(used) and used[0] == ABSENT)
        return [None] * has_null + self.store.read(used[int(has_null) :]), places

    def map(self, function: Callable[[Any], Any]) -> "Column":
        """Call a function once for each distinct value.

        One that may refuse or warn needs `Scope.each`.
        """
        values, codes = self.distinct()
        return column_of(list(map(function, values))).take(codes)

    def test(self, holds: Callable[[Any], object]) -> Mask:
        values, codes = self.distinct()
        return np.fromiter(map(holds, values), bool, len(values))[codes]

    def test_json(self, holds: Callable[[Texts], Mask]) -> Mask:
        """Test all values at once by their JSON text. A null fails the test."""
        return self._by_row(holds(self.store.json), False)

    def counted(self) -> Counter[Any]:
        values, codes = self.distinct()
        counts: Counter[Any] = Counter()
        for value, times in zip(values, np.bincount(codes).tolist(), strict=True):
            counts[value] += times
        return counts

    def is_among(self, *words: str) -> Mask:
        if not self.may_be(WORDS):
            return np.zeros(len(self), bool)
        wanted, store = frozenset(words), self.store
        if store.may_hold & NESTED or store.size > len(self):
            return self.where(self.are(WORDS)).test(wanted.__contains__)
        are_wanted = np.fromiter(map(wanted.__contains__, store.all), bool, store.size)
        return self._by_row(are_wanted, False) if are_wanted.any() else np.zeros(len(self), bool)

    def may_be(self, kinds: int) -> bool:
        """Whether any value may be of these kinds, judged quickly by the store. Not for nulls."""
        return bool(self.store.may_hold & kinds)

    def kinds(self) -> Kinds:
        if self._kinds is None:
            self._kinds = self._by_row(self.store.kinds, NULL)
        return self._kinds

    def are(self, kinds: int) -> Mask:
        if not (kinds & NULL or self.may_be(kinds)):
            return np.zeros(len(self), bool)
        return (self.kinds() & kinds).astype(bool)

    def is_present(self) -> Mask:
        return self.kinds() != NULL if self.store.may_hold & NULL else self.codes >= 0

    def are_padded(self) -> Mask:
        if not (self.may_be(WORDS) and self.store.are_padded.any()):
            return np.zeros(len(self), bool)
        return self._by_row(self.store.are_padded, False)

    def flaws(self) -> Flaws:
        return self._by_row(self.store.flaws, 0)

    def has_flaw(self, flaw: int) -> Mask:
        if not self.store.any_flaws & flaw:
            return np.zeros(len(self), bool)
        return self._by_row(self.store.flaws & flaw > 0, False)

    def integers(self) -> NDArray[np.int64]:
        """Return each value as an integer, and 0 for what is no whole number."""
        return self._by_row(self.store.integers, 0)

    def json(self) -> Texts:
        return self._texts_by_row(self.store.json, b"null")

    def coded_json(self) -> Coded:
        """Return each row's JSON as a code into the store's texts, with no text for a null."""
        given = self.where(self.is_present()) if self.may_be(NULL) else self
        return Coded(self.store.json, given.codes)

    def utf8(self) -> Texts:
        """Return a column of text as UTF-8, with an empty text for a null."""
        return self._texts_by_row(self.store.utf8, b"")

    def _texts_by_row(self, by_value: Texts, for_null: bytes) -> Texts:
        if len(self) and self.codes.min() >= 0:
            return texts.taken(by_value, self.codes)
        return texts.taken(pa.concat_arrays([texts.constants(for_null), by_value]), self.codes + 1)

    def child(self, key: str) -> "Column":
        """Return each object's value for a key, and null for any other row."""
        if not self.may_be(OBJECT) or not (child := self.store.child(key)).store.size:
            return nulls(len(self))
        return Column(child.store, self._by_row(child.codes, ABSENT))

    def has(self, key: str) -> Mask:
        has_it = self.store.has(key)
        return self._by_row(has_it, False) if has_it.any() else np.zeros(len(self), bool)

    def entries(self) -> Entries:
        return self._members(self.store.entries) if self.are(OBJECT).any() else NO_ENTRIES

    def items(self) -> Entries:
        return self._members(self.store.items) if self.are(LIST).any() else NO_ENTRIES

    def _members(self, members: Entries) -> Entries:
        if self.codes is self.store.every:
            return members
        given = self.codes[self.codes >= 0]
        if np.all(given[1:] > given[:-1]):  # As when rows have only been blanked or left out.
            row_of = np.full(self.store.size + 1, ABSENT)
            row_of[self.codes] = np.arange(len(self))
            rows = row_of.take(members.rows)
            return members._replace(rows=rows).only(rows >= 0)
        rows, at = runs_at(np.bincount(members.rows, minlength=self.store.size + 1), self.codes)
        return Entries(rows, members.keys.take(at), members.values.take(at))

    def _by_row(self, by_value: NDArray[Any], for_null: Any) -> NDArray[Any]:
        if self.codes is self.store.every:
            return by_value
        extended = np.empty(len(by_value) + 1, by_value.dtype)
        extended[:-1], extended[-1] = by_value, for_null
        return extended.take(self.codes)


class _Chain(Store):
    """Several stores as one, with their values one after another."""

    def __init__(self, parts: list[Store]) -> None:
        self.parts = parts
        self._starts = list(accumulate((part.size for part in parts), initial=0))
        self.size = self._starts[-1]
        self.is_valid_unicode = all(part.is_valid_unicode for part in parts)

    def read(self, at: Indexes) -> list[Any]:
        values = np.empty(len(at), object)
        for number, places in grouped(np.searchsorted(self._starts, at, "right") - 1):
            found = self.parts[number].read(at[places] - self._starts[number])
            values[places] = np.fromiter(found, object, len(places))
        return list(values.tolist())

    @cached_property
    def kinds(self) -> Kinds:
        return np.concatenate([part.kinds for part in self.parts])

    @cached_property
    def json(self) -> Texts:
        return pa.concat_arrays([part.json for part in self.parts])

    @cached_property
    def utf8(self) -> Texts:
        return pa.concat_arrays([part.utf8 for part in self.parts])

    @cached_property
    def flaws(self) -> Flaws:
        return np.concatenate([part.flaws for part in self.parts])

    @cached_property
    def integers(self) -> NDArray[np.int64]:
        return np.concatenate([part.integers for part in self.parts])

    @cached_property
    def are_padded(self) -> Mask:
        return np.concatenate([part.are_padded for part in self.parts])

    def child(self, key: str) -> Column:
        return concat_columns([part.child(key) for part in self.parts])

    def has(self, key: str) -> Mask:
        return np.concatenate([part.has(key) for part in self.parts])

    def keys(self) -> set[str]:
        return set().union(*(part.keys() for part in self.parts))

    @cached_property
    def entries(self) -> Entries:
        return self._of_parts(Column.entries)

    @cached_property
    def items(self) -> Entries:
        return self._of_parts(Column.items)

    def _of_parts(self, members: Callable[[Column], Entries]) -> Entries:
        found = zip(map(members, map(as_column, self.parts)), self._starts, strict=False)
        return concat_entries([one._replace(rows=one.rows + start) for one, start in found])


_NOTHING = Store([])


def codes_where(wanted: Mask, codes: NDArray[Any]) -> Indexes:
    """Keep the wanted codes, and make the others ABSENT.

    ABSENT has every bit set, so an `or` does it. np.where would branch on each.
    """
    return np.asarray(np.bitwise_or(codes, wanted.view(np.int8) - 1, dtype=np.intp))


def as_column(store: Store) -> Column:
    return Column(store, store.every)


@lru_cache(maxsize=16)
def nulls(length: int) -> Column:
    return Column(_NOTHING, np.full(length, ABSENT))


NO_ENTRIES = Entries(np.empty(0, np.intp), nulls(0), nulls(0))


def constant(value: Any, length: int) -> Column:
    return Column(Store([value]), np.zeros(length, np.intp))


def column_of(values: list[Any]) -> Column:
    types = set(map(type, values))
    return (
        deduplicated(values) if any(map(types.issubset, _COMPARABLE)) else as_column(Store(values))
    )


def deduplicated(values: list[Any]) -> Column:
    firsts: dict[Any, int] = {None: ABSENT}
    first_of = np.fromiter(map(firsts.setdefault, values, count()), np.intp, len(values))
    del firsts[None]
    if len(firsts) == len(values):
        return as_column(Store(values))
    codes = np.append(np.cumsum(first_of == np.arange(len(values))) - 1, ABSENT)
    return Column(Store(list(firsts)), codes[first_of])


def keys_in(shapes: list[tuple[str, ...]]) -> Column:
    """Make one column of these objects' keys, quickly, as most objects have the same ones."""
    coded = deduplicated(shapes)
    distinct = coded.store.all
    sizes = np.fromiter(map(len, distinct), np.intp, len(distinct))
    return deduplicated(list(chain.from_iterable(distinct))).take(runs_at(sizes, coded.codes)[1])


def concat_columns(columns: Sequence[Column]) -> Column:
    stores = {id(one.store): one.store for one in columns if len(one) and one.store.size}
    starts = dict(
        zip(stores, accumulate((s.size for s in stores.values()), initial=0), strict=False)
    )
    codes = [np.empty(0, np.intp)]
    for one in columns:
        start = starts.get(id(one.store))
        codes.append(codes_where(one.codes >= 0, one.codes + start) if start else one.codes)
    if len(stores) <= 1:
        return Column(next(iter(stores.values()), _NOTHING), np.concatenate(codes))
    parts = [p for s in stores.values() for p in (s.parts if isinstance(s, _Chain) else [s])]
    return Column(_Chain(parts), np.concatenate(codes))


def choose(is_first: Mask, first: Column, second: Column) -> Column:
    if is_first.all() or not (second.store.size and np.any(second.is_present() > is_first)):
        return first.where(is_first)
    if not (first.store.size and np.any(first.is_present() & is_first)):
        return second.where(~is_first)
    both, length = concat_columns([first, second]), len(first)
    return Column(both.store, np.where(is_first, both.codes[:length], both.codes[length:]))


def concat_entries(parts: Sequence[Entries]) -> Entries:
    parts = [part for part in parts if len(part.rows)]
    if len(parts) <= 1:
        return parts[0] if parts else NO_ENTRIES
    return Entries(
        np.concatenate([part.rows for part in parts]),
        concat_columns([part.keys for part in parts]),
        concat_columns([part.values for part in parts]),
    )
