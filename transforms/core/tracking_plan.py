"""A project's tracking plan: the event types and properties that it takes, and their rules."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.columns.kinds import BOOL, FLOAT, INT, LIST, MILLIS, TEXT
from ampfill.transforms.core.names import listed
from ampfill.transforms.core.scalars import Millis

_NUMBER = INT | MILLIS | FLOAT
_ANY = 0xFFFF
KINDS_OF_TYPE = {
    "string": TEXT,
    "number": _NUMBER,
    "boolean": BOOL,
    "enum": TEXT | _NUMBER | BOOL,
    "const": TEXT | _NUMBER | BOOL,
    "any": _ANY,
}
_LISTED = ("enum", "const")
_TYPES: dict[str, set[type]] = {"string": {str}, "number": {int, Millis, float}, "boolean": {bool}}
_TYPES |= dict.fromkeys(_LISTED, set[type]().union(*_TYPES.values()))


class Bounds(NamedTuple):
    least: float = -math.inf
    most: float = math.inf

    def hold(self, numbers: list[Any]) -> bool:
        return bool(self.least <= min(numbers) and max(numbers) <= self.most)

    def __str__(self) -> str:
        ends = zip(("at least", "at most"), self, strict=True)
        return " and ".join(f"{words} {end:.15g}" for words, end in ends if math.isfinite(end))


_NO_BOUNDS = Bounds()


@dataclass(frozen=True, kw_only=True)
class Rule:
    """What the plan says of one property. For an array, the type is that of its items.

    >>> Rule(type="number", size=Bounds(1, 5)).fault(7)
    'must be at least 1 and at most 5'
    """

    type: str = "any"
    is_required: bool = False
    choices: frozenset[str] = frozenset()
    pattern: re.Pattern[str] | None = None
    is_integer: bool = False
    size: Bounds = _NO_BOUNDS
    """The bounds of a number, or of a string's length."""
    is_array: bool = False
    items: Bounds = _NO_BOUNDS
    has_unique_items: bool = False

    @property
    def kinds(self) -> int:
        """The kinds of value that can keep this rule."""
        return LIST if self.is_array else KINDS_OF_TYPE[self.type]

    @property
    def is_only_a_type(self) -> bool:
        return self == Rule(type=self.type, is_required=self.is_required)

    def fault(self, value: Any) -> str | None:
        """Say what is wrong with a value, without quoting it."""
        if not self.is_array:
            return self._fault_among([value])
        if type(value) is not list:
            return "must be an array"
        if not self.items.hold([len(value)]):
            return f"must have {self.items} items"
        if self.has_unique_items and len(set(map(jsontext.canonical, value))) < len(value):
            return "must not repeat an item"
        fault = self._fault_among(value) if value else None
        return fault and f"has items that {fault}"

    def faults(self, values: list[Any]) -> list[str | None]:
        """Give each value's `fault`. Most have none, which one test of them all shows sooner."""
        if self.is_array or self._fault_among(values):
            return list(map(self.fault, values))
        return [None] * len(values)

    def _fault_among(self, values: list[Any]) -> str | None:
        if self.type != "any" and not _TYPES[self.type].issuperset(map(type, values)):
            return "must be a single value" if self.type in _LISTED else f"must be a {self.type}"
        is_text = self.type == "string"
        if self.size != _NO_BOUNDS and not self.size.hold(
            [*map(len, values)] if is_text else values
        ):
            return f"must have {self.size} characters" if is_text else f"must be {self.size}"
        if self.pattern and not all(map(self.pattern.search, values)):
            return f"must match {self.pattern.pattern}"
        if self.is_integer and any(value % 1 for value in values):
            return "must be a whole number"
        if self.choices and not self.choices.issuperset(map(_as_written, values)):
            return f"must be one of {listed(sorted(self.choices))}"
        return None


def _as_written(value: Any) -> str:
    """Spell a value as the plan does, which has only text."""
    return value if type(value) is str else jsontext.dumps(value).decode().removesuffix(".0")


Rules = Mapping[str, Rule]
"""The rule of each planned property, by its name."""


@dataclass(frozen=True)
class TrackingPlan:
    """A part is None if its file was not given. Nothing is then checked against that part."""

    events: Mapping[str, Rules] | None = None
    user_properties: Rules | None = None
