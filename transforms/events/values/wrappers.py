"""Objects that only say what type one value has, as databases and serializers write them."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

from transforms.core.scalars import Row, decimal_value, timestamp_text
from transforms.core.wrapper_keys import DYNAMODB_KEYS, GO_KEYS, KEYS_OF_WRAPPERS


class NotWrapped(Exception):
    pass


def unwrap(value: Any, *, with_dynamodb: bool = False) -> Any:
    """Raises NotWrapped. DynamoDB's keys are single letters, which anyone's object could have."""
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


def _number(given: str | float) -> Any:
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
    **dict.fromkeys(_NUMBERS, ((str, int, float), _number)),
    **dict.fromkeys(("int", "long"), ((int,), _as_it_is)),
    **dict.fromkeys(("float", "double"), ((int, float), _as_it_is)),
    **dict.fromkeys(("BOOL", "boolean", "booleanValue", "boolValue"), ((bool,), _as_it_is)),
    **dict.fromkeys(("SS", "BS"), ((list,), _as_it_is)),
    "NS": ((list,), lambda texts: list(map(_number, texts))),
    "NULL": ((bool,), lambda _: None),
    "nullValue": ((type(None), str, int), lambda _: None),
    "M": ((dict,), _members),
    "L": ((list,), _items),
    "mapValue": ((dict,), lambda given: _members(given.get("fields"))),
    "arrayValue": ((dict,), lambda given: _items(given.get("values"))),
    "$date": ((str, int, dict), _date),
}
