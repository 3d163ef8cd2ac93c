"""A project's tracking plan: the event types and properties that it takes, and their rules."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.columns.kinds import BOOL, FLOAT, INT, LIST, MILLIS, TEXT
from ampfill.transforms.core.names import listed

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
_TYPES = {"string": (str,), "number": (int, float), "boolean": (bool,)}


class Bounds(NamedTuple):
    least: float = -math.inf
    most: float = math.inf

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
            return self._fault_of_one(value)
        if type(value) is not list:
            return "must be an array"
        if not self.items.least <= len(value) <= self.items.most:
            return f"must have {self.items} items"
        if self.has_unique_items and len(set(map(jsontext.canonical, value))) < len(value):
            return "must not repeat an item"
        fault = next(filter(None, map(self._fault_of_one, value)), None)
        return fault and f"has items that {fault}"

    def _fault_of_one(self, value: Any) -> str | None:
        if self.type in _TYPES and type(value) not in _TYPES[self.type]:
            return f"must be a {self.type}"
        if self.type == "string":
            if not self.size.least <= len(value) <= self.size.most:
                return f"must have {self.size} characters"
            if self.pattern and not self.pattern.search(value):
                return f"must match {self.pattern.pattern}"
        elif self.type == "number":
            if not self.size.least <= value <= self.size.most:
                return f"must be {self.size}"
            if self.is_integer and value % 1:
                return "must be a whole number"
        elif self.type in ("enum", "const"):
            if type(value) in (list, dict):
                return "must be a single value"
            if self.choices and _as_written(value) not in self.choices:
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
