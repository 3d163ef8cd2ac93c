"""What `ampfill init` guesses about a table and its columns, from their names and values."""

import contextlib
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from ampfill.transforms.core import fields
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.names import snake
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.events.mapping.by_name import match_columns
from ampfill.transforms.events.mapping.keys import likely_keys
from ampfill.transforms.events.mapping.source import ColumnNames
from ampfill.transforms.events.people.sensitive import is_secret_name, sensitive_kind
from ampfill.transforms.events.values.conversions import (
    to_bool,
    to_float,
    to_int,
    to_object,
    to_text,
)
from ampfill.transforms.events.values.ids import id_text
from ampfill.transforms.events.values.times import CLOCK_ALONE, TimeReader

PROPERTY_HOLDERS = ("properties", "props", "params", "parameters", "payload", "attributes")

_PERSONAL_NAME = re.compile(
    r"(^|_)(e_?mail|phone|telephone|mobile_n\w+|address|street|post(al)?_?code|zip(_?code)?|ip"
    r"|ipaddress|ssn|passport|dob|birth\w*|password|secret|token|api_?key|iban|card_n\w+|credit_card"
    r"|(first|last|full|middle|given|family|sur|user|customer|contact)_?name"
    r"|lat(itude)?|lng|lon(gitude)?)(_|$)|^name$"
)
_PERSONAL_VALUE = re.compile(r"[^@\s]+@[^@\s]+\.\w+|\+\d[\d ()-]{8,}\d|\d{3}-\d\d-\d{4}")
_CODE_NAME = re.compile(r"(^|_)(id|zip|code|sku|version|number|phone)(_|$)")
_FIELD_NAMES = {
    "event_type": r"event(_name)?|action|activity|event_\w*(name|type)|type",
    "user_id": r"(\w*user|customer|account|member|client|person|profile)_?(id|key|uuid)?|uid",
    "device_id": r"(device|visitor|anon\w*|cookie|browser)_?(id|key|uuid)",
}
_TIME_NAME = re.compile(r"time|date|_at$|^ts$|_ts$|created|occurred|when")
_MONEY_NAME = re.compile(r"(^|_)(amount|total|revenue|paid)(_|$)")
_PLAUSIBLE_TIMES = range(631_152_000_000, 4_102_444_800_000)
_DATE_PATTERNS = [
    f"{date}{clock}"
    for separator in "/.-"
    for year in ("%Y", "%y")
    for date in (separator.join(("%d", "%m", year)), separator.join(("%m", "%d", year)))
    for clock in ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
] + ["%Y%m%d", "%Y%m%d%H%M%S"]
_SAMPLED = 300
_MOSTLY = 0.9
_CHECKS: dict[str, Callable[[str, Any], object]] = {
    **dict.fromkeys(fields.TEXT_FIELDS, to_text),
    **dict.fromkeys(
        (*fields.ID_FIELDS, "insert_id"), lambda name, value: id_text(name, value, True)
    ),
    **dict.fromkeys(fields.FLOAT_FIELDS, to_float),
    **dict.fromkeys((*fields.INTEGER_FIELDS, "session_id"), to_int),
    **dict.fromkeys(fields.OBJECT_FIELDS, to_object),
    fields.SKIP_SYNC: to_bool,
}


def named_fields(values: dict[str, list[Any]]) -> dict[str, str]:
    """Find, for each field, the column that has its name and values that fit it."""
    matched = match_columns(ColumnNames(tuple(values)))
    return {field: column for field, column in matched.items() if fits(field, values[column])}


def fits(field: str, values: list[Any]) -> bool:
    """Whether a column that is named like a field also holds what the field takes."""
    if field == "currency":
        return _mostly(lambda value: bool(re.fullmatch("[A-Za-z]{3}", str(value))), values)
    return field not in _CHECKS or _mostly(lambda v: _CHECKS[field](field, v) is not None, values)


def missing_fields(matched: dict[str, str], values: dict[str, list[Any]]) -> dict[str, str]:
    """Guess columns for the required fields that no column is named like."""
    free = [name for name in values if name not in matched.values()]
    guessed: dict[str, str] = {}
    if "time" not in matched:
        timed = [name for name in free if _is_time(name, values[name])]
        timed.sort(key=lambda name: not _TIME_NAME.search(snake(name)))
        guessed |= {"time": timed[0]} if timed else {}
    for field, pattern in _FIELD_NAMES.items():
        named = [
            name
            for name in free
            if re.fullmatch(pattern, snake(name)) and fits(field, values[name])
        ]
        if named and field not in matched:
            guessed[field] = named[0]
    if not (matched | guessed).keys() & set(fields.ID_FIELDS):
        ids = [name for name in free if re.search("(^|_)(id|email)$", snake(name))]
        guessed |= {"user_id": ids[0]} if ids else {}
    return guessed


def date_and_clock(values: dict[str, list[Any]], time: str | None) -> tuple[str, str] | None:
    """The two columns that hold the time between them."""

    def holding(pattern: str) -> list[str]:
        names = sorted(values, key=lambda name: name != time)
        fits_it = partial(_mostly, lambda value: bool(re.fullmatch(pattern, str(value))))
        return [
            n for n in names if values[n] and _TIME_NAME.search(snake(n)) and fits_it(values[n])
        ]

    dates, clocks = holding(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"), holding(CLOCK_ALONE)
    return (
        (dates[0], clocks[0]) if dates and clocks and time in (None, dates[0], clocks[0]) else None
    )


def likely_key(values: dict[str, list[Any]], matched: dict[str, str], rows: int) -> str | None:
    """A column that is named like a row's own id, and is filled and unique in the sample."""
    taken = [matched.get(field) for field in (*fields.ID_FIELDS, "session_id", "time")]
    for name in likely_keys(one for one in values if one not in taken) if rows > 1 else ():
        if len(set(map(str, values[name]))) == rows and fits("insert_id", values[name]):
            return name
    return None


def money_column(names: list[str], values: dict[str, list[Any]]) -> str | None:
    named = (name for name in names if _MONEY_NAME.search(snake(name)))
    return next((name for name in named if fits("revenue", values[name])), None)


def time_formats(values: list[Any]) -> list[str]:
    """The patterns that fit a column whose times cannot be read without one."""
    if _reads(TimeReader(), values):
        return []
    readers = {pattern: TimeReader(format=pattern) for pattern in _DATE_PATTERNS}
    likely = [pattern for pattern, reader in readers.items() if _reads(reader, values[:20])]
    shares = {pattern: _share(_reader_check(readers[pattern]), values) for pattern in likely}
    return [pattern for pattern in likely if shares[pattern] == max(shares.values())]


def type_of(name: str, values: list[Any]) -> str | None:
    """Guess the `type` of a column of text. Codes that only look like numbers stay text."""
    if not values or not all(isinstance(value, str) for value in values):
        return None
    patterns = {"bool": "(?i)true|false|t|f"}
    if not _CODE_NAME.search(snake(name)):
        patterns |= {"int": r"-?(0|[1-9]\d{0,14})", "float": r"-?(0|[1-9]\d{0,14})(\.\d+)?"}
    for kind, pattern in patterns.items():
        if all(re.fullmatch(pattern, value.strip()) for value in values):
            return kind
    return "json" if are_objects(values) else None


def are_objects(values: list[Any]) -> bool:
    return bool(values) and _share(lambda value: to_object("", value) is not None, values) == 1


def is_personal(name: str, values: list[Any]) -> bool:
    texts = (value for value in values[:_SAMPLED] if isinstance(value, str) and len(value) < 300)
    if _PERSONAL_NAME.search(snake(name)) or any(map(_PERSONAL_VALUE.fullmatch, texts)):
        return True
    return is_secret_name(name) or any(map(sensitive_kind, values[:_SAMPLED]))


def personal_keys(values: list[Any]) -> list[str]:
    """Find the keys that hold personal data, in a column of objects."""
    by_key: dict[str, list[Any]] = {}
    for value in values[:_SAMPLED]:
        with contextlib.suppress(Refused):
            for key, item in to_object("", value).items():
                by_key.setdefault(key, []).append(item)
    return [key for key, items in by_key.items() if is_personal(key, items)]


def _is_time(name: str, values: list[Any]) -> bool:
    # Many numbers would pass for epoch times, so their column's name must suggest one too.
    is_numeric = not values or str(values[0]).replace(".", "", 1).isdecimal()
    if is_numeric and not _TIME_NAME.search(snake(name)):
        return False
    return _reads(TimeReader(), values) or bool(time_formats(values))


def _reads(reader: TimeReader, values: list[Any]) -> bool:
    return _mostly(_reader_check(reader), values)


def _reader_check(reader: TimeReader) -> Callable[[Any], bool]:
    return lambda value: reader.millis(value) in _PLAUSIBLE_TIMES


def _mostly(check: Callable[[Any], bool], values: list[Any]) -> bool:
    return not values or _share(check, values[:_SAMPLED]) >= _MOSTLY


def _share(check: Callable[[Any], bool], values: list[Any]) -> float:
    passed = 0
    for value in values:
        with contextlib.suppress(Refused):
            passed += check(value)
    return passed / len(values)


_NOUNS = {
    "users": "user|customer|member|contact|person|people|profile|subscriber",
    "groups": "account|company|companies|organi[sz]ation|org|team|workspace|tenant",
}
_LIFETIME = re.compile(r"sign(ed)?_?up|register|join|birth|first_|last_|updated|modified")
_UPDATED = re.compile(r"(last_)?(updated|modified)(_at|_on|_time|_date)?")


def table_kind(values: dict[str, list[Any]], sample: RowSet) -> tuple[str, str]:
    """The mapping's `kind` and, for profiles, the column that says whose each is."""
    matched = named_fields(values)
    fields = matched | missing_fields(matched, values)
    names = {snake(name): name for name in values}
    for kind, nouns in _NOUNS.items():
        is_named_so = bool(re.search(rf"(^|_)({nouns})s?(_\d+)*$", _table_name(sample.origin.file)))
        own = [
            name
            for snake, name in names.items()
            if re.fullmatch(rf"({nouns})_?(id|key|uuid)", snake)
        ]
        column = next(iter([names["id"]] if is_named_so and "id" in names else own), None)
        if column is None and kind == "users" and {"id", "email"} <= names.keys():
            column = names["id"]
        if (
            column is None
            or "event_type" in matched
            or (not is_named_so and _is_about_groups(kind, sample))
        ):
            continue
        is_unique = len(set(map(str, values[column]))) == len(sample.rows)
        has_lifetime = bool(_LIFETIME.search(snake(fields.get("time", "updated"))))
        if is_named_so or (
            is_unique
            and has_lifetime
            and not likely_key(values, {"user_id": column}, len(sample.rows))
        ):
            return kind, column
    return "events", ""


def group_type(source: str, id_column: str) -> str:
    named = re.search(_NOUNS["groups"], f"{snake(id_column)} {_table_name(source)}")
    return named[0].replace("companies", "company") if named else "account"


def update_time(values: dict[str, list[Any]]) -> str | None:
    return next((name for name in values if _UPDATED.fullmatch(snake(name))), None)


def _is_about_groups(kind: str, sample: RowSet) -> bool:
    """Whether a table is about groups, although an account's row may name its owner too."""
    return kind == "users" and bool(re.search(_NOUNS["groups"], _table_name(sample.origin.file)))


def _table_name(source: str) -> str:
    """A file's name, or its folder's if it is one of an unload's parts."""
    folder, _, file = source.rpartition("/")
    name = snake(file.partition(".")[0])
    is_part = re.fullmatch(r"(part|data)?[\d_]*(part.*)?|part_.*", name)
    return snake(folder.rpartition("/")[2]) if is_part else name
