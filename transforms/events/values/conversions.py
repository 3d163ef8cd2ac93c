"""Reading a value as text, a number, a boolean or an object. None of these guesses.

A value may first have to come out of a wrapper that only says its type, as in `{"$oid": ...}`, or
lose the NULs that pad it to a fixed width.
"""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeVar

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.columns.column import Column, choose
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.names import show
from ampfill.transforms.core.scalars import Row, decimal_value, timestamp_text
from ampfill.transforms.core.vendor_names import DYNAMODB_KEYS, GO_KEYS, KEYS_OF_WRAPPERS


class NotWrapped(Exception):
    pass


def unwrap(value: Any, *, with_dynamodb: bool = False) -> Any:
    """Return the value in a wrapper, or raise NotWrapped.

    DynamoDB's keys are single letters, which anyone's object could have, so they must be asked for.
    """
    if type(value) is not dict or not KEYS_OF_WRAPPERS.issuperset(value):
        raise NotWrapped
    if type(value.get("Valid")) is bool and len(value) == 2 and value.keys() & GO_KEYS:
        return next(value[key] for key in value.keys() & GO_KEYS) if value["Valid"] else None
    # Where there is a schema, every type has a slot, and all but one are null.
    filled = {key: item for key, item in value.items() if item is not None or len(value) == 1}
    if len(filled) != 1:
        raise NotWrapped
    [(key, item)] = filled.items()
    kinds, read = _READERS.get(key, ((), None))
    if read is None or type(item) not in kinds or (key in DYNAMODB_KEYS and not with_dynamodb):
        raise NotWrapped
    try:
        return read(item)
    except (ArithmeticError, ValueError, TypeError, AttributeError):
        raise NotWrapped from None


def is_wrapped(value: Any) -> bool:
    try:
        unwrap(value, with_dynamodb=True)
    except NotWrapped:
        return False
    return True


def _inner(value: Any) -> Any:
    return unwrap(value, with_dynamodb=True)


def _members(members: Row | None) -> Row:
    return {key: _inner(item) for key, item in (members or {}).items() if item is not None}


def _items(items: list[Any] | None) -> list[Any]:
    return list(map(_inner, items or ()))


def _wrapped_number(given: str | float) -> Any:
    return decimal_value(Decimal(given)) if isinstance(given, str) else given


def _date(given: Any) -> str:
    if isinstance(given, str):
        return given
    return timestamp_text(int(unwrap(given) if type(given) is dict else given), 1000, utc=True)


def _as_it_is(given: Any) -> Any:
    return given


_TEXTS = (
    *("S", "B", "$oid", "$uuid", "string", "stringValue", "timestampValue", "referenceValue"),
    "bytesValue",
)
_NUMBERS = (
    *("N", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"),
    *("integerValue", "intValue", "doubleValue"),
)
_READERS: dict[str, tuple[tuple[type, ...], Callable[[Any], Any]]] = {
    **dict.fromkeys(_TEXTS, ((str,), _as_it_is)),
    **dict.fromkeys(_NUMBERS, ((str, int, float), _wrapped_number)),
    **dict.fromkeys(("int", "long"), ((int,), _as_it_is)),
    **dict.fromkeys(("float", "double"), ((int, float), _as_it_is)),
    **dict.fromkeys(("BOOL", "boolean", "booleanValue", "boolValue"), ((bool,), _as_it_is)),
    **dict.fromkeys(("SS", "BS"), ((list,), _as_it_is)),
    "NS": ((list,), lambda texts: list(map(_wrapped_number, texts))),
    "NULL": ((bool,), lambda _: None),
    "nullValue": ((type(None), str, int), lambda _: None),
    "M": ((dict,), _members),
    "L": ((list,), _items),
    "mapValue": ((dict,), lambda given: _members(given.get("fields"))),
    "arrayValue": ((dict,), lambda given: _items(given.get("values"))),
    "$date": ((str, int, dict), _date),
}


_T = TypeVar("_T")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
# 1,234.5 and 1,234,567 can be read one way only; 1,234 cannot.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,})", re.ASCII)
# As accounting formats and some locales write it: (4.99), 4.99- or with a true minus sign.
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-|\N{MINUS SIGN}([\d.,]+)", re.ASCII)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_MAX_NUMBER_CHARACTERS = 400
_EXACT_DIGITS = 300
"""A number with many more digits than this is no finite float."""
_BOOLEANS = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0"), False
)
ROW_FIX = "Correct it, unless the row is no event, such as a line of totals."
_SAY_NULL = {"Valid": False, "valid": False, "NULL": True}
_LIKELY_KEY = re.compile("(?i)id$|utc|iso|time|date|value|name")


def invalid(name: str, value: object, expected: str, fix: str = "") -> Refused:
    cause = f"{name} is {show(value)}, which is not {expected}."
    if fix:
        return Refused("invalid_field", f"{cause} {fix}")
    if_most = f"{cause} Change what the mapping gives to {name}."
    return Refused("invalid_field", f"{cause} Correct the value.", if_most)


def missing(name: str, if_most: str, reason: str = "missing_field") -> Refused:
    cause = f"The row has no {name}."
    return Refused(reason, f"{cause} {ROW_FIX}", f"{cause} {if_most}")


def is_empty(value: Any) -> bool:
    if type(value) is str:
        return not value or value.isspace()
    return value is None or value != value


def unwrapped(name: str, wrapper: Row, expected: str, reason: str = "invalid_field") -> Any:
    """The one value in an object, as in Mongo's {"$oid": ...} or a union's {"string": ...}."""
    value: Any = wrapper
    path = name
    while type(value) is dict:
        filled = [key for key, item in value.items() if item is not None]
        if flags := [key for key in filled if key in _SAY_NULL and type(value[key]) is bool]:
            if value[flags[0]] is _SAY_NULL[flags[0]]:
                return None
            filled.remove(flags[0])
        if filled[1:]:
            filled.sort(key=lambda key: (type(value[key]) is bool, not _LIKELY_KEY.search(key)))
            fix = (
                f"In a mapping, name the key after its column, as in `{name}: {path}.{filled[0]}`."
            )
            raise Refused(reason, invalid(name, wrapper, expected, fix).message)
        value, path = (value[filled[0]], f"{path}.{filled[0]}") if filled else (None, path)
    return value


def _of_wrapped(
    convert: Callable[[str, Any], _T | None], name: str, value: Any, expected: str
) -> _T | None:
    try:
        inner = unwrap(value, with_dynamodb=True)
    except NotWrapped:
        raise invalid(name, value, expected) from None
    return None if inner is None else convert(name, inner)


def to_text(name: str, value: Any) -> str | None:
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if isinstance(value, int):
        return str(value)
    return _of_wrapped(to_text, name, value, "text")


def to_float(name: str, value: Any) -> float | None:
    if type(value) is float:
        return value
    if isinstance(value, str):
        digits = _digits(name, value)
        return None if digits is None else float(digits)
    if isinstance(value, bool) or not isinstance(value, int | float) or not _fits_float(value):
        return _of_wrapped(to_float, name, value, "a number")
    return float(value)


def to_int(name: str, value: Any) -> int | None:
    if type(value) is int:
        return value
    number = value
    if isinstance(value, str):
        if value.isascii() and value.isdecimal() and len(value) < _EXACT_DIGITS:
            return int(value)
        digits = _digits(name, value)
        if digits is None:
            return None
        number = Decimal(digits)
    if isinstance(number, float | Decimal):
        if not math.isfinite(number):
            return None
        if number == int(number):
            return int(number)
    return _of_wrapped(to_int, name, value, "a whole number")


def to_bool(name: str, value: Any) -> bool | None:
    if isinstance(value, bool):
        return value
    text = (to_text(name, value) or "").strip().lower()
    if text and text not in _BOOLEANS:
        raise invalid(name, value, "true or false")
    return _BOOLEANS.get(text)


def to_json(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return jsontext.loads_nearly(value) if value.strip() else None
    except ValueError as error:
        raise invalid(name, value, f"JSON ({error})") from None


def to_object(name: str, value: Any) -> Row:
    """Read an object from an object, JSON text, or a list of key/value records."""
    if type(value) is dict:
        return value
    parsed = to_json(name, value)
    if isinstance(parsed, str) and parsed.startswith("{"):
        parsed = to_json(name, parsed)
    if parsed is None or isinstance(parsed, dict):
        return parsed or {}
    if isinstance(parsed, list) and all(isinstance(p, dict) and "key" in p for p in parsed):
        return {str(p["key"]): typed_value(p.get("value")) for p in parsed if p["key"] is not None}
    raise invalid(name, value, "an object, JSON text of one, or a list of key/value records")


TYPES: dict[str, Callable[[str, Any], Any]] = {
    "string": lambda name, value: (
        jsontext.dumps(value).decode() if isinstance(value, dict | list) else to_text(name, value)
    ),
    "int": to_int,
    "float": to_float,
    "bool": to_bool,
    "json": to_json,
}


TYPED_SLOTS = {
    "string_value": None,
    "int_value": to_int,
    "float_value": to_float,
    "double_value": to_float,
}
SLOT_KEYS = frozenset({*TYPED_SLOTS, "set_timestamp_micros"})


def typed_value(value: Any) -> Any:
    """Take GA4's value from whichever slot has it. BigQuery's JSON has numeric slots as text."""
    if not isinstance(value, dict) or not SLOT_KEYS.issuperset(value):
        return value
    for slot, convert in TYPED_SLOTS.items():
        if (found := value.get(slot)) is not None:
            return convert(slot, found) if convert else found
    return None


def are_typed_records(value: list[Any]) -> bool:
    """Whether a value is a list of key/value records, with distinct keys and GA4's slots."""
    pairs = [one for one in value if type(one) is dict and one.keys() <= {"key", "value"}]
    slots = [one["value"] for one in pairs if one.get("value") is not None]
    are_slots = all(type(one) is dict and SLOT_KEYS.issuperset(one) for one in slots)
    keys = {one["key"] for one in pairs if type(one.get("key")) is str}
    return len(keys) == len(value) and are_slots and any(slots)


def _fits_float(value: int | float) -> bool:
    return isinstance(value, float) or value.bit_length() < 1000


def _digits(name: str, value: str) -> str | None:
    text = value.strip()
    if not text:
        return None
    if len(text) <= _MAX_NUMBER_CHARACTERS:
        if negative := _NEGATIVE.fullmatch(text):
            text = "-" + "".join(negative.groups(""))
        if _NUMBER.fullmatch(text) or _NOT_FINITE.fullmatch(text):
            return text
        if _GROUPED.fullmatch(text):
            return text.replace(",", "")
    comma_fix = (
        "If its comma is a decimal mark, pass --decimal comma; if it separates thousands, export "
        "the column without that."
    )
    raise invalid(name, value, "a plain number", comma_fix if "," in text else "")


_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def without_padding(text: str | None) -> str | None:
    """Strip padding NULs, leaving None if that is all.

    Beside other control characters they are data.
    """
    if not text:
        return text
    bare = text.strip("\0")
    return text if _CONTROL.search(bare) else bare or None


def unpadded(scope: Scope, column: Column) -> Column:
    if not (is_padded := column.are_padded()).any():
        return column
    scope.warn.met.add("padded")
    return choose(is_padded, column.where(is_padded).map(without_padding), column)
