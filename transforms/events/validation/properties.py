"""An event's objects: properties, groups and the tracking plan."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

from transforms.core import fields
from transforms.core.errors import Refused
from transforms.core.names import listed, show
from transforms.core.records import Row
from transforms.destinations.destination import EventRules
from transforms.events.values.conversions import invalid, to_object, to_text
from transforms.events.values.ids import id_text

_STRETCH = fields.SHORT_TEXT_CHARACTERS // 2


def keys_in(objects: list[Any]) -> set[str]:
    return set().union(*filter(None, objects))


def doubtful_objects(texts: list[bytes], max_depth: float) -> list[int]:
    """Those that may be no object, or empty, or hold a null, a long string or deep nesting."""
    joined = b"".join(texts)
    are_objects = set(map(itemgetter(slice(2)), texts)) == {b'{"'}
    are_flat = are_objects and b"[" not in joined and joined.count(b"{") == len(texts)
    if are_flat and b"null" not in joined and max(map(len, texts)) <= fields.SHORT_TEXT_CHARACTERS:
        return []
    longest = min(2 * max_depth, fields.SHORT_TEXT_CHARACTERS)
    return [
        index
        for index, text in enumerate(texts)
        if b"null" in text
        or text[:2] != b'{"'
        or (len(text) > longest and _may_be_large(text, max_depth))
    ]


def _may_be_large(text: bytes, max_depth: float) -> bool:
    # Looking for one byte is many times quicker than counting it, or looking for two.
    is_nested = b"[" in text or text.find(b"{", 1) > 0
    if is_nested and text.count(b"{") + text.count(b"[") >= max_depth:
        return True
    if len(text) <= fields.SHORT_TEXT_CHARACTERS:
        return False
    # A string past the limit covers one of these stretches whole.
    starts = range(0, len(text) - _STRETCH + 1, _STRETCH)
    return (b"\\" in text and b'\\"' in text) or any(
        text.find(b'"', at, at + _STRETCH) < 0 for at in starts
    )


class ObjectCleaner:
    """Nulls are left out: one format omits them and another cannot, yet the events must match."""

    def __init__(self, warn: Callable[[str, str], None], rules: EventRules) -> None:
        self._warn = warn
        self._rules = rules

    def properties(self, name: str, value: Any) -> Row | None:
        return self._clean_object(name, to_object(name, value), depth=1) or None

    def profile_properties(self, name: str, value: Any) -> Row | None:
        """User or group properties, which may be grouped under operators."""
        found = to_object(name, value)
        if fields.OPERATORS.isdisjoint(found):
            return self.properties(name, found)
        found = {key: item for key, item in found.items() if item is not None or key == "$clearAll"}
        plain = found.keys() - fields.OPERATORS
        if plain and len(plain) < len(found):
            raise Refused(
                "invalid_field",
                f"{name} mixes operators with plain keys ({listed(sorted(plain))}). Put the plain "
                "ones under $set.",
            )
        for operator, operands in found.items():
            if operator == "$clearAll":
                found[operator] = "-"
            elif operator in fields.OPERATORS and not isinstance(operands, dict):
                raise invalid(f"{name}.{operator}", operands, "an object")
            elif operator == "$unset":
                found[operator] = {key: "-" if v is None else v for key, v in operands.items()}
        cleaned = self.properties(name, found) or {}
        return {key: item for key, item in cleaned.items() if item != {}} or None

    def groups(self, name: str, value: Any) -> Row | None:
        groups: Row = {}
        total = 0
        for kind, members in to_object(name, value).items():
            many = isinstance(members, list)
            given = [member for member in (members if many else [members]) if member is not None]
            ids = [text for member in given if (text := id_text(f"groups.{kind}", member))]
            if ids:
                groups[kind] = ids if many else ids[0]
                total += len(ids)
        if len(groups) > self._rules.max_group_types or total > self._rules.max_groups:
            self._warn("too_many_groups", f"{total} groups of {len(groups)} types")
        return groups or None

    def plan(self, name: str, value: Any) -> Row | None:
        plan = {k: to_text(name, v) for k, v in to_object(name, value).items() if v is not None}
        allowed = self._rules.plan_keys
        if allowed and not plan.keys() <= set(allowed):
            raise invalid(name, value, f"an object of only {listed(allowed)}")
        return plan or None

    def check_length(self, name: str, text: str) -> None:
        if len(text) > self._rules.max_string_characters:
            self._warn("long_string", f"{name} has {len(text):,} characters")

    def _clean_object(self, name: str, value: Row, depth: int) -> Row:
        cleaned = {}
        for key, item in value.items():
            item = self._clean(name, key, item, depth)
            if item is not None:
                cleaned[key] = item
        return cleaned

    def _clean(self, name: str, key: str, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind is str:
            if len(value) > fields.SHORT_TEXT_CHARACTERS:
                self.check_length(f"{name}.{key}", value)
        elif kind is float and not math.isfinite(value):
            self._warn("non_finite_number", f"{name}.{key} is {value}")
            return None
        elif kind is dict or kind is list:
            if depth >= self._rules.max_depth:
                raise Refused(
                    "too_deep",
                    f"{name} is nested over {self._rules.max_depth} levels deep, at {show(key)}. "
                    "Exclude that property, or map it with `type: string`.",
                )
            if kind is dict:
                return self._clean_object(name, value, depth + 1)
            items = ((item, self._clean(name, key, item, depth + 1)) for item in value)
            return [cleaned for item, cleaned in items if cleaned is not None or item is None]
        return value
