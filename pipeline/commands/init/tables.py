"""Telling a table of users or accounts from one of events."""

import re
from typing import Any

from pipeline.commands.init import guesses
from transforms.core.names import snake
from transforms.core.rows import RowSet

_NOUNS = {
    "users": "user|customer|member|contact|person|people|profile|subscriber",
    "groups": "account|company|companies|organi[sz]ation|org|team|workspace|tenant",
}
_LIFETIME = re.compile(r"sign(ed)?_?up|register|join|birth|first_|last_|updated|modified")
_UPDATED = re.compile(r"(last_)?(updated|modified)(_at|_on|_time|_date)?")


def table_kind(values: dict[str, list[Any]], sample: RowSet) -> tuple[str, str]:
    """The mapping's `kind` and, for profiles, the column that says whose each is."""
    matched = guesses.named_fields(values)
    fields = matched | guesses.missing_fields(matched, values)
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
            and not guesses.key(values, {"user_id": column}, len(sample.rows))
        ):
            return kind, column
    return "events", ""


def group_type(source: str, id_column: str) -> str:
    named = re.search(_NOUNS["groups"], f"{snake(id_column)} {_table_name(source)}")
    return named[0].replace("companies", "company") if named else "account"


def update_time(values: dict[str, list[Any]]) -> str | None:
    return next((name for name in values if _UPDATED.fullmatch(snake(name))), None)


def _is_about_groups(kind: str, sample: RowSet) -> bool:
    """An account's table may name its owner, who is a user."""
    return kind == "users" and bool(re.search(_NOUNS["groups"], _table_name(sample.origin.file)))


def _table_name(source: str) -> str:
    """A file's name, or its folder's if it is one of an unload's parts."""
    folder, _, file = source.rpartition("/")
    name = snake(file.partition(".")[0])
    is_part = re.fullmatch(r"(part|data)?[\d_]*(part.*)?|part_.*", name)
    return snake(folder.rpartition("/")[2]) if is_part else name
