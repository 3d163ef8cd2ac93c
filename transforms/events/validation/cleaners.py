"""The rule for each field's value, apart from time."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from transforms.core import fields
from transforms.core.arrays import Flags
from transforms.core.columns import search, texts
from transforms.core.columns.built import has_entries
from transforms.core.columns.canonical import DOUBTFUL
from transforms.core.columns.column import LARGEST, Column
from transforms.core.columns.kinds import FLOAT, INT, OBJECT, WORDS
from transforms.core.columns.scope import Scope, Warn
from transforms.core.columns.texts import Texts
from transforms.core.errors import Refused
from transforms.core.names import show, suggestion
from transforms.events.settings import EventSettings
from transforms.events.validation.properties import ObjectCleaner
from transforms.events.values.conversions import (
    invalid,
    to_bool,
    to_float,
    to_int,
    to_text,
    unwrapped,
)
from transforms.events.values.ids import are_plain_ids, id_text, is_dressed

Cleaner = Callable[[str, Any], Any]
"""Takes a field's name and value. Gives the value to send, or None. Raises Refused."""

_WHOLE_NUMBERS = (*fields.INTEGER_FIELDS, "session_id")
_DEGREES = {"location_lat": 90, "location_lng": 180}
_LONG = range(-(2**63), 2**63)


class Cleaners:
    def __init__(self, settings: EventSettings, warn: Warn) -> None:
        self._settings = settings
        self._warn = warn
        self._rules = settings.destination.rules
        self._shortest_id = settings.destination.min_id_length
        self._objects = objects = ObjectCleaner(warn, self._rules)
        self._by_field: dict[str, Cleaner] = {
            **dict.fromkeys(fields.TEXT_FIELDS, self._text),
            **dict.fromkeys(fields.ID_FIELDS, self._id),
            **dict.fromkeys(fields.FLOAT_FIELDS, self._float),
            **dict.fromkeys(_WHOLE_NUMBERS, self._long),
            "insert_id": self._insert_id,
            "currency": self._currency,
            "groups": objects.groups,
            "plan": objects.plan,
            fields.SKIP_SYNC: to_bool,
        }

    def cleaned(self, scope: Scope, name: str, column: Column) -> Column:
        if name in ("event_properties", "ingestion_metadata"):
            return self._objects.properties(scope, name, column)
        if name in ("user_properties", "group_properties"):
            return self._objects.profile_properties(scope, name, column)
        if name in ("groups", "plan"):
            column = column.where(has_entries(column) | ~column.are(OBJECT))
        cleaner = partial(self._by_field.get(name, _unknown_field), name)
        return scope.mend(column.is_present() & ~self._are_clean(name, column), cleaner, column)

    def _are_clean(self, name: str, column: Column) -> Flags:
        """True only where the field's rule would change nothing and say nothing."""
        if name in fields.ALL_IDS:
            return column.test_json(partial(are_plain_ids, shortest=self._shortest_id))
        if name in fields.TEXT_FIELDS:
            return column.are(WORDS) & column.test_json(_are_bare) & ~column.has_flaw(DOUBTFUL)
        if name in _WHOLE_NUMBERS:
            return column.are(INT) & (abs(column.integers()) < LARGEST)
        if name in ("price", "revenue"):
            return column.are(FLOAT) & ~column.has_flaw(DOUBTFUL)
        return np.zeros(len(column), bool)

    def _text(self, name: str, value: Any) -> str | None:
        if type(value) is dict and (value := unwrapped(name, value, "text")) is None:
            return None
        text = (to_text(name, value) or "").strip()
        if len(text) > 2 and text[0] == text[-1] == '"':
            self._warn("dressed_value", f"{name} is {show(text)}")
        return text or None

    def _id(self, name: str, value: Any) -> str | None:
        text = self._id_text(name, to_text(name, value) if type(value) is bool else value)
        if text is None or not self._rules.checks_ids:
            return text
        if self._is_placeholder(name, text):
            return None
        if len(text) < self._shortest_id:
            raise Refused(
                "id_too_short",
                f"{name} is {text!r}, shorter than {self._shortest_id} characters. "
                f"If ids this short are real, pass --min_id_length {len(text)} or less.",
            )
        return text

    def _insert_id(self, name: str, value: Any) -> str | None:
        text = self._id_text(name, value)
        # Sharing a placeholder would make the destination drop all but the first of its events.
        return None if text and text != "0" and self._is_placeholder(name, text) else text

    def _id_text(self, name: str, value: Any) -> str | None:
        text = id_text(name, value, self._settings.keep_scientific_ids)
        if (
            text
            and name != "insert_id"
            and is_dressed(text)
            and text.lower() not in fields.PLACEHOLDER_IDS
        ):
            self._warn("dressed_value", f"{name} is {show(text)}")
        return text

    def _is_placeholder(self, name: str, text: str) -> bool:
        if text.lower() not in fields.PLACEHOLDER_IDS:
            return False
        self._warn("placeholder_id", f"{name} is {text!r}")
        return True

    def _float(self, name: str, value: Any) -> float | None:
        number = to_float(name, value)
        if number is not None and not math.isfinite(number):
            self._warn("non_finite_number", f"{name} is {number}")
            return None
        if number is not None and abs(number) > _DEGREES.get(name, math.inf):
            raise invalid(name, value, f"between -{_DEGREES[name]} and {_DEGREES[name]} degrees")
        return number

    def _long(self, name: str, value: Any) -> int | None:
        try:
            number = to_int(name, value)
        except Refused:
            if name != "event_id":
                raise
            fix = "If it identifies the event, use a mapping that gives it to insert_id instead."
            raise invalid(name, value, "a whole number", fix) from None
        if number is not None and number not in _LONG:
            raise invalid(name, value, "a 64-bit number")
        return number

    def _currency(self, name: str, value: Any) -> str | None:
        code = self._text(name, value)
        if code is None or not self._rules.checks_currency:
            return code
        if not re.fullmatch("[A-Za-z]{3}", code):
            raise invalid(name, value, "a three-letter ISO 4217 code such as USD")
        return code.upper()


def _are_bare(written: Texts) -> Flags:
    """By their JSON: text that begins and ends with a visible ASCII character, and no escape."""
    data, offsets = texts.buffer_of(written)
    first, last = data.take(offsets[:-1] + 1, mode="clip"), data.take(offsets[1:] - 2, mode="clip")
    are_visible = (np.minimum(first, last) > ord(" ")) & (np.maximum(first, last) <= ord("~"))
    return np.asarray(are_visible & ~search.holding(data == ord("\\"), offsets))


def _unknown_field(name: str, value: Any) -> NoReturn:
    raise Refused(
        "invalid_field",
        f"{show(name)} is not an event field; your own go in event_properties. "
        + suggestion(name, fields.FIELDS),
    )
