"""Which paths of JSON texts have been used, and a decoder that makes only those."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import msgspec
from cachetools import LRUCache
from msgspec import UNSET, Raw

LEFT_OUT = Raw(b" null")
"""For a key that an object lacks. Its space tells it from a null that was written."""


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
        """With `others`, an object that has any further key does not fit."""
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
    def __init__(self) -> None:
        self.of_keys: defaultdict[str, Use] = defaultdict(Use)
        self.is_whole = False
        self.is_list = False
        self.is_rewritten = False
        """Its values were asked for as JSON, with sorted keys."""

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


class Usage:
    """Which paths of JSON texts one encoder's mapping has used so far.

    Readers and rules decode JSON deep inside the encoder's calls, so they find its usage through a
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
        usage = _current.get()
        return Use() if usage is None else usage._uses.setdefault(kind_of_text, Use())


_current: ContextVar[Usage | None] = ContextVar("usage", default=None)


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
    return bool(Usage.of((kind, keys)).of_keys)
