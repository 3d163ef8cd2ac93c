"""Decoding only those parts of JSON texts that a mapping uses.

Most of a vendor's record is never read, or is sent as it was written. So the paths that are asked
for are noted in a `UsedPaths`. Later texts of the same kind are decoded in one pass, into structs
that have only those paths, and each path becomes a column. Any other path is found in the texts
themselves, so what was noted changes the speed and never a value.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from functools import cached_property, lru_cache, reduce
from itertools import chain, repeat
from operator import iadd
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np
from cachetools import LRUCache
from msgspec import UNSET, Raw
from msgspec.structs import astuple
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, is_every
from ampfill.transforms.core.columns import canonical, texts
from ampfill.transforms.core.columns.canonical import Flaws
from ampfill.transforms.core.columns.column import Column, Entries, Store, as_column, nulls
from ampfill.transforms.core.columns.kinds import LIST, NESTED, OBJECT, Kinds
from ampfill.transforms.core.columns.text_stores import (
    Json,
    canonical_column,
    encode_lines,
    json_column,
)
from ampfill.transforms.core.columns.texts import Texts
from ampfill.transforms.core.scalars import MAX_ROW_DEPTH

LEFT_OUT = Raw(b" null")
"""Stands for a key that an object lacks. Its space tells it from a null that was written."""


class Plan(NamedTuple):
    """How to decode a value: by its keys, by its items, at once, or else as text."""

    keys: tuple[tuple[str, "Plan"], ...] = ()
    items: "Plan | None" = None
    at_once: bool = False

    def is_leaf(self) -> bool:
        return not (self.keys or self.items)

    def type(self) -> Any:
        if self.items:
            return list[self.items.type()]  # type: ignore[misc]
        return self.struct() if self.keys else Any if self.at_once else Raw

    def struct(self, others: Sequence[str] | None = None) -> Any:
        """Make the struct type.

        If `others` are named, an object with any further key does not fit it.
        """
        fields = [
            (plan.type(), LEFT_OUT, key) if plan.is_leaf() else (plan.type() | None, UNSET, key)
            for key, plan in (*self.keys, *((key, _AS_TEXT) for key in others or ()))
        ]
        declared = [
            (f"part{number}", kind, msgspec.field(default=default, name=key))
            for number, (kind, default, key) in enumerate(fields)
        ]
        is_closed = others is not None
        return msgspec.defstruct("Parts", declared, forbid_unknown_fields=is_closed, gc=False)


_AS_TEXT = Plan()


class Use:
    """How the values at one path have been used, and so how to decode them."""

    def __init__(self) -> None:
        self.of_keys: defaultdict[str, Use] = defaultdict(Use)
        self.is_whole = False
        self.is_list = False
        self.is_rewritten = False
        """Whether its values were asked for as JSON with sorted keys."""

    @cached_property
    def of_items(self) -> "Use":
        return Use()

    def plan(self) -> Plan:
        if self.is_whole or (self.is_list and self.of_keys):
            return _AS_TEXT
        if self.is_rewritten:
            return Plan(at_once=not (self.is_list or self.of_keys))
        if self.is_list:
            return Plan(items=self.of_items.plan())
        return Plan(tuple((key, use.plan()) for key, use in list(self.of_keys.items())))


class UsedPaths:
    """Which paths of JSON texts one encoder's mapping has used so far.

    Readers and rules decode JSON deep inside the encoder's calls, so they find this through a
    context variable. Outside `recording`, nothing is known and nothing is remembered.
    """

    def __init__(self) -> None:
        self._uses: LRUCache[Hashable, Use] = LRUCache(256)

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    @staticmethod
    def of(kind_of_text: Hashable) -> Use:
        used = _current.get()
        return Use() if used is None else used._uses.setdefault(kind_of_text, Use())


_current: ContextVar[UsedPaths | None] = ContextVar("used", default=None)


@lru_cache(maxsize=256)
def decoder_for(plan: Plan, keys: tuple[str, ...] | None) -> tuple[Callable[[bytes], Any], Plan]:
    with contextlib.suppress(ValueError):  # A struct cannot have a key that needs an escape.
        if keys is not None:
            plan = Plan(tuple(one for one in plan.keys if one[0] in keys))
            others = sorted(set(keys).difference(dict(plan.keys)))
            return msgspec.json.Decoder(plan.struct(others)).decode, plan
        return msgspec.json.Decoder(plan.type()).decode, plan
    return msgspec.json.Decoder(None).decode, _AS_TEXT


def is_known(kind: Hashable, keys: tuple[str, ...]) -> bool:
    """Whether any path of such texts has been used. Until then, they are decoded slowly."""
    return bool(UsedPaths.of((kind, keys)).of_keys)


_STATES: dict[type, int] = {type(UNSET): 0, type(None): 1}
"""The state of a decoded value by its type: 0 if it was left out, 1 if null, and otherwise 2."""
_FEW = 8
"""Rows count as few if they are fewer than one in this many."""
_LONGEST_NUMBER = 4_300
"""Python refuses a number of more digits."""


def decoded(written: Texts, kind: Hashable, keys: tuple[str, ...] | None = None) -> Column:
    """The object in each text. Null for one that is not plainly valid JSON, or does not fit.

    Texts of one `kind` are used alike. With `keys`, they are lines, and objects that have no
    other keys.
    """
    use = UsedPaths.of((kind, keys))
    decode, plan = decoder_for(use.plan(), keys)
    gathered, fits = (
        _PathValues(plan, is_object=keys is not None),
        ~_are_doubtful(written, has_lines=keys is None),
    )
    candidates = indexes_of(fits)
    for part in texts.slices_of(texts.lengths_of(written)[candidates]):
        at, found = candidates[part], list[Any]()
        rest, failures = iter(texts.to_list(texts.taken(written, at))), 0
        while len(found) + failures < len(at):
            try:
                found.extend(map(decode, rest))
            except (ValueError, msgspec.DecodeError, RecursionError):
                fits[at[len(found) + failures]] = False
                failures += 1
        gathered.add(found)
    at = indexes_of(fits)
    in_full = _FullDecode(len(at), lambda some: as_column(Json(texts.taken(written, at[some]))))
    return gathered.column(use, in_full, keys).placed(at, len(written))


def _are_doubtful(written: Texts, has_lines: bool) -> Mask:
    """Find the texts that span lines, or in which a skipped part could be too deep or long."""
    data, offsets = texts.buffer_of(written)
    lengths = np.diff(offsets)
    is_doubtful: Mask = lengths < len("{}")
    if not len(data):
        return is_doubtful
    is_doubtful |= data.take(offsets[:-1], mode="clip") != ord("{")
    is_doubtful |= texts.may_nest_beyond(MAX_ROW_DEPTH, data, offsets)
    if has_lines:
        is_doubtful |= texts.holding(data == ord("\n"), offsets)
    if lengths.max() > _LONGEST_NUMBER:
        step = 64
        are_digits = (data[::step] - ord("0") < 10).view(np.uint8)
        runs = texts.places_of(are_digits, b"\1" * (_LONGEST_NUMBER // step - 1))
        is_doubtful |= texts.counts_between(runs * step, offsets) > 0
    return is_doubtful


class _FullDecode:
    """The values at one path, found in the texts themselves. A few cost only their own texts."""

    def __init__(self, size: int, find: Callable[[Indexes], Column]) -> None:
        self._size, self._find = size, find

    @classmethod
    def at_hand(cls, values: Column) -> "_FullDecode":
        found = cls(len(values), values.take)
        found.all = values
        return found

    @cached_property
    def all(self) -> Column:
        return self._find(np.arange(self._size))

    def at(self, some: Indexes) -> Column:
        if _FEW * len(some) <= self._size:
            return self._find(some)
        return self.all if is_every(some, self._size) else self.all.take(some)

    def only(self, at: Indexes) -> "_FullDecode":
        return _FullDecode(len(at), lambda some: self.at(at[some]))

    def child(self, key: str) -> "_FullDecode":
        return _FullDecode(self._size, lambda some: self.at(some).child(key))

    def items(self, rows: Indexes) -> "_FullDecode":
        """Go on to the items of these lists. `rows` gives the list of each item."""

        def find(some: Indexes) -> Column:
            lists, numbers = np.unique(rows[some], return_inverse=True)
            found = self.at(lists).items()
            ranks = some - rows.searchsorted(rows[some])
            return found.values.take(found.rows.searchsorted(numbers) + ranks)

        return _FullDecode(len(rows), find)


class _PathValues:
    """The values at one path, a slice at a time, so that their objects stay in the cache."""

    def __init__(self, plan: Plan, is_object: bool = False) -> None:
        self._is_leaf, self._at_once = plan.is_leaf() and not is_object, plan.at_once
        self._parts = {key: _PathValues(inside) for key, inside in plan.keys}
        self._items = plan.items and _PathValues(plan.items)
        self._lines: list[bytes] = []
        self._states = bytearray()
        self._sizes: list[int] = []
        self._length = self._left_out = 0

    def add(self, values: list[Any]) -> None:
        """Take the decoded values of some more texts.

        A leaf's values are undecoded texts, which are only joined into lines. Those of a leaf that
        was decoded `at_once` are written here, for the only time, with sorted keys.
        """
        self._length += len(values)
        if self._is_leaf:
            is_left_out = values and values[0] is values[-1] is LEFT_OUT
            if is_left_out and values == [LEFT_OUT] * len(values):
                self._left_out += len(values)
                self._lines.append(b" null\n" * len(values))
            else:
                encode = canonical.encode_lines if self._at_once else encode_lines
                self._lines.append(encode(values))
            return
        given: list[Any] = (
            list(filter(None, values))
            if self._items is None
            else [one for one in values if type(one) is list]
        )
        if len(given) == len(values):
            self._states += b"\2" * len(values)
        else:
            self._states.extend(map(_STATES.get, map(type, values), repeat(2)))
        if self._items:
            self._sizes += map(len, given)
            self._items.add(list(chain.from_iterable(given)))
        else:
            fields: list[Any] = reduce(iadd, map(astuple, given), [])
            for number, part in enumerate(self._parts.values() if given else ()):
                part.add(fields[number :: len(fields) // len(given)])

    def are_present(self) -> Mask:
        if not self._is_leaf:
            return np.frombuffer(self._states, np.uint8) > 0
        if self._left_out == self._length:
            return np.zeros(self._length, bool)
        store, codes = self._column.store, self._column.codes
        data, offsets = texts.buffer_of(cast(Json, store).written)
        return np.asarray(data[offsets[:-1]] != ord(" "))[codes]

    def column(self, use: Use, in_full: _FullDecode, keys: tuple[str, ...] | None = None) -> Column:
        if self._is_leaf:
            if self._left_out == self._length:
                return nulls(self._length)
            if not self._at_once:
                return _noted(self._column, use)
            # Only its JSON may have its keys sorted.
            store = _Leaf(self._column.store, self._length, use, in_full)
            return as_column(store).where(self._column.is_present())
        at = indexes_of(np.frombuffer(self._states, np.uint8) == 2)
        kinds = np.full(len(at), LIST if self._items else OBJECT, np.uint16)
        holder = _Projected(kinds, use, in_full.only(at), self._parts, keys)
        if self._items:
            holder.gathered_items = self._items, self._sizes
        return as_column(holder).placed(at, self._length)

    @cached_property
    def _column(self) -> Column:
        lines, self._lines = b"".join(self._lines), []
        return canonical_column(lines) if self._at_once else json_column(lines)


def _noted(column: Column, use: Use) -> Column:
    """Wrap a column, so that the paths that are asked of it are noted in `use`."""
    store = column.store
    if not column.may_be(NESTED):
        return column
    return Column(
        _Leaf(store, len(column), use, _FullDecode.at_hand(as_column(store))), column.codes
    )


class _Projected(Store):
    def __init__(
        self,
        kinds: Kinds,
        use: Use,
        in_full: _FullDecode,
        parts: dict[str, _PathValues],
        only_keys: tuple[str, ...] | None = None,
    ) -> None:
        self.size, self.kinds = len(kinds), kinds
        self.gathered_items: tuple[_PathValues, list[int]] | None = None
        self._use, self._in_full, self._parts = use, in_full, parts
        self._only_keys = None if only_keys is None else frozenset(only_keys)
        self._children: dict[str, Column] = {}

    def read(self, at: Indexes) -> list[Any]:
        # A few are read for dead letters and samples, and that says nothing of later texts.
        are_many = _FEW * np.count_nonzero(self.kinds[at] & NESTED) > self.size
        self._use.is_whole |= bool(are_many and self._only_keys is None)
        return self._in_full.at(at).to_list()

    @cached_property
    def json(self) -> Texts:
        return self._whole().json()

    @cached_property
    def flaws(self) -> Flaws:
        return self._whole().flaws()

    @cached_property
    def integers(self) -> NDArray[np.int64]:
        return self._in_full.all.integers()

    @cached_property
    def entries(self) -> Entries:
        return self._whole().entries()

    def keys(self) -> set[str]:
        return self._whole().store.keys()

    def child(self, key: str) -> Column:
        if key not in self._children:
            self._children[key] = self._child(key) if self._may_have(key) else nulls(self.size)
        return self._children[key]

    def has(self, key: str) -> Mask:
        if not self._may_have(key):
            return np.zeros(self.size, bool)
        self._use.of_keys.setdefault(key, Use())
        return self._parts[key].are_present() if key in self._parts else self._in_full.all.has(key)

    @cached_property
    def items(self) -> Entries:
        self._use.is_list, use = True, self._use.of_items
        if self.gathered_items is None:
            found = self._in_full.all.items()
            return found._replace(values=_noted(found.values, use))
        gathered, sizes = self.gathered_items
        rows = self.every.repeat(sizes)
        return Entries(rows, nulls(len(rows)), gathered.column(use, self._in_full.items(rows)))

    def _child(self, key: str) -> Column:
        use = self._use.of_keys[key]
        if key in self._parts:
            return self._parts[key].column(use, self._in_full.child(key))
        return _noted(self._in_full.all.child(key), use)

    def _may_have(self, key: str) -> bool:
        return bool(self.may_hold & OBJECT) and (self._only_keys is None or key in self._only_keys)

    def _whole(self) -> Column:
        self._use.is_whole = True
        return self._in_full.all


class _Leaf(_Projected):
    """Values that were not taken apart in decoding."""

    def __init__(self, values: Store, rows: int, use: Use, in_full: _FullDecode) -> None:
        super().__init__(values.kinds, use, in_full, {})
        self._values, self._rows = values, rows

    @cached_property
    def json(self) -> Texts:
        return self._written().json

    @cached_property
    def flaws(self) -> Flaws:
        return self._written().flaws

    @cached_property
    def are_padded(self) -> Mask:
        return self._values.are_padded

    def _written(self) -> Store:
        self._use.is_rewritten = True
        # Text that many rows share is better decoded afterwards, once.
        self._use.is_whole |= bool(2 * np.count_nonzero(self.kinds & NESTED) <= self._rows)
        return self._values
