"""Decoding only those parts of JSON texts that are used.

The paths that are asked for are noted. Later texts of the same kind are decoded in one pass, into
structs that have only those paths, and each path becomes a column. Whatever else is asked for is
found in the texts themselves, so what was noted changes the speed and never a value.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cache, cached_property, lru_cache, reduce
from itertools import chain, repeat
from operator import iadd
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np
from msgspec import UNSET, Raw
from msgspec.structs import astuple
from numpy.typing import NDArray

from transforms.core.arrays import Flags, Indexes, places_in
from transforms.core.columns import search, texts
from transforms.core.columns.canonical import Flaws
from transforms.core.columns.column import Column, Entries, Store, nulls, whole
from transforms.core.columns.kinds import LIST, NESTED, OBJECT, Kinds
from transforms.core.columns.texts import Texts
from transforms.core.columns.written import Json, encode_lines, json_column
from transforms.core.jsontext import MAX_ROW_DEPTH

_LEFT_OUT = Raw(b" null")
"""For a key that an object lacks. Its space tells it from a null that was written."""
_STATES: dict[type, int] = {type(UNSET): 0, type(None): 1}
"""Left out, null, and 2 for any other."""
_LONGEST_NUMBER = 4_300
"""Python refuses a number of more digits."""


class _Plan(NamedTuple):
    """How to decode a value: by its keys, by its items, or with neither as text."""

    keys: tuple[tuple[str, "_Plan"], ...] = ()
    items: "_Plan | None" = None

    def type(self) -> Any:
        if self.items:
            return list[self.items.type()]  # type: ignore[misc]
        return self.struct() if self.keys else Raw

    def struct(self, others: Sequence[str] | None = None) -> Any:
        """With `others`, an object that has any further key does not fit."""
        fields = [
            (Raw, _LEFT_OUT, key) if plan == _AS_TEXT else (plan.type() | None, UNSET, key)
            for key, plan in (*self.keys, *((key, _AS_TEXT) for key in others or ()))
        ]
        declared = [
            (f"part{number}", kind, msgspec.field(default=default, name=key))
            for number, (kind, default, key) in enumerate(fields)
        ]
        is_closed = others is not None
        return msgspec.defstruct("Parts", declared, forbid_unknown_fields=is_closed, gc=False)


_AS_TEXT = _Plan()


class _Use:
    def __init__(self) -> None:
        self.of_keys: defaultdict[str, _Use] = defaultdict(_Use)
        self.is_whole = False
        self.is_list = False

    @cached_property
    def of_items(self) -> "_Use":
        return _Use()

    def plan(self) -> _Plan:
        if self.is_whole or (self.is_list and self.of_keys):
            return _AS_TEXT
        if self.is_list:
            return _Plan(items=self.of_items.plan())
        return _Plan(tuple((key, use.plan()) for key, use in list(self.of_keys.items())))


@lru_cache(maxsize=256)
def _use_of(kind_of_text: Hashable) -> _Use:
    return _Use()


@lru_cache(maxsize=256)
def _decoder(plan: _Plan, keys: tuple[str, ...] | None) -> tuple[Callable[[bytes], Any], _Plan]:
    with contextlib.suppress(ValueError):  # A struct cannot have a key that needs an escape.
        if keys is not None:
            plan = _Plan(tuple(one for one in plan.keys if one[0] in keys))
            others = sorted(set(keys).difference(dict(plan.keys)))
            return msgspec.json.Decoder(plan.struct(others)).decode, plan
        return msgspec.json.Decoder(plan.type()).decode, plan
    return msgspec.json.Decoder(None).decode, _AS_TEXT


def is_known(kind: Hashable, keys: tuple[str, ...]) -> bool:
    """Whether any path of such texts has been used. Until then, they are decoded slowly."""
    return bool(_use_of((kind, keys)).of_keys)


def decoded(written: Texts, kind: Hashable, keys: tuple[str, ...] | None = None) -> Column:
    """The object in each text. Null for one that is not plainly valid JSON, or does not fit.

    Texts of one `kind` are used alike. With `keys`, they are lines, and objects that have no
    other keys.
    """
    use = _use_of((kind, keys))
    decode, plan = _decoder(use.plan(), keys)
    gathered, fits = (
        _Gathered(plan, is_object=keys is not None),
        ~_are_doubtful(written, has_lines=keys is None),
    )
    candidates = places_in(fits)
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
    at = places_in(fits)
    column = gathered.column(use, lambda: whole(Json(texts.taken(written, at))), keys)
    return column.placed(at, len(written))


def _are_doubtful(written: Texts, has_lines: bool) -> Flags:
    """Those in which a part that is skipped could hide a fault, in its depth or its digits, or that
    are not on one line."""
    data, offsets = texts.buffer_of(written)
    lengths = np.diff(offsets)
    is_doubtful: Flags = lengths < len("{}")
    if not len(data):
        return is_doubtful
    is_doubtful |= data.take(offsets[:-1], mode="clip") != ord("{")
    is_doubtful |= search.may_nest_beyond(MAX_ROW_DEPTH, data, offsets)
    if has_lines:
        is_doubtful |= search.holding(data == ord("\n"), offsets)
    if lengths.max() > _LONGEST_NUMBER:
        step = 64
        are_digits = (data[::step] - ord("0") < 10).view(np.uint8)
        runs = search.places_of(are_digits, b"\1" * (_LONGEST_NUMBER // step - 1))
        is_doubtful |= search.counts_between(runs * step, offsets) > 0
    return is_doubtful


class _Gathered:
    """The values at one path, a slice at a time, so that their objects stay in the cache."""

    def __init__(self, plan: _Plan, is_object: bool = False) -> None:
        self._plan = plan
        self._is_text = plan == _AS_TEXT and not is_object
        self._parts = {key: _Gathered(inside) for key, inside in plan.keys}
        self._items = plan.items and _Gathered(plan.items)
        self._lines: list[bytes] = []
        self._states = bytearray()
        self._sizes: list[int] = []
        self._length = self._left_out = 0

    def add(self, values: list[Any]) -> None:
        self._length += len(values)
        if self._is_text:
            is_left_out = values and values[0] is values[-1] is _LEFT_OUT
            if is_left_out and values == [_LEFT_OUT] * len(values):
                self._left_out += len(values)
                self._lines.append(b" null\n" * len(values))
            else:
                self._lines.append(encode_lines(values))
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

    def are_present(self) -> Flags:
        if not self._is_text:
            return np.frombuffer(self._states, np.uint8) > 0
        if self._left_out == self._length:
            return np.zeros(self._length, bool)
        store, codes = self._column.store, self._column.codes
        data, offsets = texts.buffer_of(cast(Json, store).written)
        return np.asarray(data[offsets[:-1]] != ord(" "))[codes]

    def column(
        self, use: _Use, in_full: Callable[[], Column], keys: tuple[str, ...] | None = None
    ) -> Column:
        if self._is_text:
            is_absent = self._left_out == self._length
            return nulls(self._length) if is_absent else _noted(self._column, use)
        at = places_in(np.frombuffer(self._states, np.uint8) == 2)
        kinds = np.full(len(at), LIST if self._items else OBJECT, np.uint16)
        store = _Projected(kinds, use, lambda: in_full().take(at), self._parts, keys)
        if self._items:
            store.gathered_items = self._items, self._sizes
        return whole(store).placed(at, self._length)

    @cached_property
    def _column(self) -> Column:
        lines, self._lines = b"".join(self._lines), []
        return json_column(lines)


def _noted(column: Column, use: _Use) -> Column:
    """What is asked of it is noted."""
    store = column.store
    if not column.may_be(NESTED):
        return column
    return Column(_Projected(store.kinds, use, lambda: whole(store), {}), column.codes)


class _Projected(Store):
    def __init__(
        self,
        kinds: Kinds,
        use: _Use,
        in_full: Callable[[], Column],
        parts: dict[str, _Gathered],
        only_keys: tuple[str, ...] | None = None,
    ) -> None:
        self.size, self.kinds = len(kinds), kinds
        self.gathered_items: tuple[_Gathered, list[int]] | None = None
        self._use, self._in_full, self._parts = use, cache(in_full), parts
        self._only_keys = None if only_keys is None else frozenset(only_keys)
        self._children: dict[str, Column] = {}

    def read(self, at: Indexes) -> list[Any]:
        # A few are read for dead letters and samples, and that need not be quick.
        are_many = 8 * np.count_nonzero(self.kinds[at] & NESTED) > self.size
        is_row = self._only_keys is not None
        return (self._whole() if are_many and not is_row else self._in_full()).take(at).to_list()

    @cached_property
    def json(self) -> Texts:
        return self._whole().json()

    @cached_property
    def flaws(self) -> Flaws:
        return self._whole().flaws()

    @cached_property
    def integers(self) -> NDArray[np.int64]:
        return self._in_full().integers()

    @cached_property
    def entries(self) -> Entries:
        return self._whole().entries()

    def keys(self) -> set[str]:
        return self._whole().store.keys()

    def child(self, key: str) -> Column:
        if key not in self._children:
            self._children[key] = self._child(key) if self._may_have(key) else nulls(self.size)
        return self._children[key]

    def has(self, key: str) -> Flags:
        if not self._may_have(key):
            return np.zeros(self.size, bool)
        self._use.of_keys.setdefault(key, _Use())
        return self._parts[key].are_present() if key in self._parts else self._in_full().has(key)

    @cached_property
    def items(self) -> Entries:
        self._use.is_list, use = True, self._use.of_items
        if self.gathered_items is None:
            found = self._in_full().items()
            return found._replace(values=_noted(found.values, use))
        gathered, sizes = self.gathered_items
        in_full = self._in_full
        values = gathered.column(use, lambda: in_full().items().values)
        return Entries(self.every.repeat(sizes), nulls(len(values)), values)

    def _child(self, key: str) -> Column:
        use, in_full = self._use.of_keys[key], self._in_full
        if key in self._parts:
            return self._parts[key].column(use, lambda: in_full().child(key))
        return _noted(in_full().child(key), use)

    def _may_have(self, key: str) -> bool:
        return bool(self.may_hold & OBJECT) and (self._only_keys is None or key in self._only_keys)

    def _whole(self) -> Column:
        self._use.is_whole = True
        return self._in_full()
