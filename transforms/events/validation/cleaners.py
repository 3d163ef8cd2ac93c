"""The rule for each field's value, apart from time."""

import math
import re
import sys
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

from msgspec import Meta

from transforms.core import fields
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
from transforms.events.values.ids import id_text, is_dressed

Cleaner = Callable[[str, Any], Any]
"""Takes a field's name and value. Gives the value to send, or None. Raises Refused."""

_DEGREES = {"location_lat": 90, "location_lng": 180}
_LONG = range(-(2**63), 2**63)

_Long = Annotated[int, Meta(ge=_LONG[0], le=_LONG[-1])]
_Finite = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
_Short = Annotated[str, Meta(max_length=fields.SHORT_TEXT_CHARACTERS)]
_Flat = Annotated[dict[str, _Short | int | _Finite | bool], Meta(min_length=1)]

ALREADY_CLEAN: dict[str, Any] = {
    **dict.fromkeys(("quantity", "event_id", "session_id", fields.RANK), list[_Long | None]),
    **dict.fromkeys(("price", "revenue"), list[_Finite | None]),
    "user_properties": list[_Flat | None],
    **dict.fromkeys((fields.ID_SALT, fields.KEY), list[str | None]),
    fields.SKIP_SYNC: list[bool | None],
}
"""A column of one of these types needs no cleaner, and msgspec can check that in one call."""


class Cleaners:
    def __init__(self, settings: EventSettings, warn: Callable[[str, str], None]) -> None:
        self._settings = settings
        self._warn = warn
        self._rules = settings.destination.rules
        self._shortest_id = settings.destination.min_id_length
        self._placeholders = (
            fields.IDS_THAT_AMPLITUDE_REFUSES
            if settings.as_first_release
            else fields.PLACEHOLDER_IDS
        )
        self._objects = objects = ObjectCleaner(warn, self._rules)
        self._by_field: dict[str, Cleaner] = {
            **dict.fromkeys(fields.TEXT_FIELDS, self._text),
            **dict.fromkeys(fields.ID_FIELDS, self._id),
            **dict.fromkeys(fields.FLOAT_FIELDS, self._float),
            **dict.fromkeys((*fields.INTEGER_FIELDS, "session_id"), self._long),
            **dict.fromkeys((fields.PAGE_NAME, fields.ID_SALT, fields.KEY), to_text),
            fields.RANK: self._long,
            "insert_id": self._insert_id,
            "currency": self._currency,
            "event_properties": objects.properties,
            "user_properties": objects.profile_properties,
            "group_properties": objects.profile_properties,
            "ingestion_metadata": objects.properties,
            "groups": objects.groups,
            "plan": objects.plan,
            fields.SKIP_SYNC: to_bool,
        }

    def of(self, name: str) -> Cleaner:
        return self._by_field.get(name, _unknown_field)

    def _text(self, name: str, value: Any) -> str | None:
        if type(value) is dict and (value := unwrapped(name, value, "text")) is None:
            return None
        text = (to_text(name, value) or "").strip()
        self._objects.check_length(name, text)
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
        if text is not None:
            self._objects.check_length(name, text)
            if is_dressed(text) and text.lower() not in self._placeholders:
                self._warn("dressed_value", f"{name} is {show(text)}")
        return text

    def _is_placeholder(self, name: str, text: str) -> bool:
        if text.lower() not in self._placeholders:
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


def _unknown_field(name: str, value: Any) -> NoReturn:
    raise Refused(
        "invalid_field",
        f"{show(name)} is not an event field; your own go in event_properties. "
        + suggestion(name, fields.FIELDS),
    )
