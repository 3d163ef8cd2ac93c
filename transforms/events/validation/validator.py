"""From what a mapping gave to events that the destination will accept.

Each check first tests a whole column, and looks at single values only where that fails.
"""

import re
from functools import partial
from typing import Any

from transforms.core import fields, jsontext
from transforms.core.columns.canonical import UNENCODABLE
from transforms.core.columns.column import Column, choose
from transforms.core.columns.kinds import FLOAT, INT, NULL, OBJECT, TEXT
from transforms.core.columns.scope import Scope, Warn
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable
from transforms.core.names import show
from transforms.core.scalars import utc_text
from transforms.events.settings import EventSettings
from transforms.events.validation.cleaners import Cleaners
from transforms.events.validation.properties import move_to_properties, with_operands
from transforms.events.values.conversions import missing, to_text
from transforms.events.values.ids import may_be_rounded_float32, rounded
from transforms.events.values.padding import unpadded
from transforms.events.values.time_columns import read_times
from transforms.events.values.times import TimeReader

# The surrogates that are left out stand for bytes that were not UTF-8.
_HALF_CHARACTER = re.compile("[\ud800-\udc7f\udd00-\udfff]")
_NO_TYPE = missing("event_type", "Map it to a column with one, or to a `value`.")
_NO_GROUP = Refused(
    "missing_field", f"A {fields.GROUP_IDENTIFY} event needs groups. Map its group."
)


class Validator:
    def __init__(self, settings: EventSettings, warn: Warn) -> None:
        self._settings = settings
        self._rules = settings.destination.rules
        self._warn = warn
        self._cleaners = Cleaners(settings, warn)
        self._times = TimeReader(settings.timezone, format=settings.time_format, warn=warn)

    def clean(self, table: EventTable, scope: Scope, has_float32: bool) -> None:
        """The scope refuses bad events, and leaves out those outside --since or --until."""
        self._remove_padding(table, scope)
        self._settle_times(table, scope)
        # Each field is cleaned aside, so that an event's other warnings count all the same.
        self._move_sessions(table, scope.aside())
        if has_float32 and not self._settings.keep_scientific_ids:
            for name in fields.ALL_IDS:
                ids = table[name]
                scope.aside().where(ids.are(FLOAT)).each(partial(_check_float32, name), ids)
        given_ids = [table[name] for name in fields.ID_FIELDS]
        table.page_name, table.salt, table.key = (
            scope.aside().mend(~one.are(NULL | TEXT), partial(to_text, name), one)
            for name, one in table.beside().items()
        )
        for name in sorted(table.columns.keys() - {"time"}):
            table[name] = self._cleaners.cleaned(scope.aside(), name, table[name])
        scope.close_refused()
        self._check_types(table, scope)
        has_no_id = table["user_id"].are(NULL) & table["device_id"].are(NULL)
        scope.where(has_no_id).each(_refuse_without_id, *given_ids)
        if self._rules.keeps_profiles:
            self._check_operators(table, scope)
        self._mend_text(table, scope)

    def _remove_padding(self, table: EventTable, scope: Scope) -> None:
        for name in sorted(table.columns.keys() - set(fields.OBJECT_FIELDS)):
            table[name] = unpadded(scope, table[name])

    def _settle_times(self, table: EventTable, scope: Scope) -> None:
        given, settings = table["time"], self._settings
        table["time"] = read_times(scope, self._times, given, INT)
        times = table["time"].integers()
        if settings.since is not None:
            scope.leave_out(times < settings.since)
        if settings.until is not None:
            scope.leave_out(times >= settings.until)
        is_outside = (times < settings.min_time) | (times > settings.max_time)
        scope.where(is_outside).each(self._refuse_time, given, table["time"])

    def _move_sessions(self, table: EventTable, scope: Scope) -> None:
        """A session_id that is not a number becomes an event property."""
        sessions, trial = table["session_id"], Scope(len(table))
        table["session_id"] = self._cleaners.cleaned(trial, "session_id", sessions)
        if trial.refusals:
            moved = scope.where(~trial.is_open)
            moved.each(lambda one: self._warn("session_id_not_a_time", show(one)), sessions)
            table["session_id"] = choose(moved.active(), sessions, table["session_id"])
            move_to_properties(table, scope, moved.active(), "session_id")

    def _check_types(self, table: EventTable, scope: Scope) -> None:
        types = table["event_type"]
        scope.refuse(types.are(NULL), _NO_TYPE)
        scope.refuse(types.is_among(fields.GROUP_IDENTIFY) & table["groups"].are(NULL), _NO_GROUP)
        scope.where(types.is_among(*self._rules.reserved_event_types)).each(_refuse_type, types)

    def _check_operators(self, table: EventTable, scope: Scope) -> None:
        rows, keys, values = entries = table["user_properties"].entries()
        is_unknown = keys.test(lambda key: key[:1] == "$" and key not in fields.OPERATORS)
        unknown = scope.over(rows).where(is_unknown & values.are(OBJECT))
        unknown.each(lambda key: self._warn("bad_operator", show(key)), keys)
        rows, keys, values = with_operands(entries.only(keys.is_among("$add"))).without(INT | FLOAT)
        scope.over(rows).each(
            lambda key, value: self._warn("bad_operator", f"$add of {key} is {show(value)}"),
            keys,
            values,
        )

    def _mend_text(self, table: EventTable, scope: Scope) -> None:
        def mended(name: str, column: Column) -> Column:
            column = scope.mend(column.has_flaw(UNENCODABLE), partial(self._mended, name), column)
            scope.aside().mend(column.has_flaw(UNENCODABLE), jsontext.canonical, column)
            return column

        for name, column in list(table.columns.items()):
            if column.has_flaw(UNENCODABLE).any():
                table[name] = mended(name, column)
        if table.page_name.has_flaw(UNENCODABLE).any():
            table.page_name = mended("name", table.page_name)
        scope.close_refused()

    def _mended(self, name: str, value: Any) -> Any:
        """Text that was cut in the middle of an emoji. In an id, the lost half would matter."""
        if isinstance(value, dict):
            return {self._mended(name, k): self._mended(name, v) for k, v in value.items()}
        if isinstance(value, list):
            return [self._mended(name, item) for item in value]
        if (
            not isinstance(value, str)
            or name in fields.ALL_IDS
            or not _HALF_CHARACTER.search(value)
        ):
            return value
        self._warn("half_character", name)
        return _HALF_CHARACTER.sub("\ufffd", value)

    def _refuse_time(self, given: Any, time: int) -> None:
        early = time < self._settings.min_time
        bound = self._settings.min_time if early else self._settings.max_time
        raise Refused(
            "time_out_of_range",
            f"time is {show(given)}, read as {utc_text(time)[:40]}, which is "
            f"{'before' if early else 'after'} {utc_text(bound)[:10]}. If it was misread, set "
            "--time_format, or `unit` (`excel` for a spreadsheet's days) or `format` in the "
            "mapping. If it is right, move "
            f"{'--min_time' if early else '--max_time'}.",
        )


def _check_float32(name: str, value: float) -> None:
    if may_be_rounded_float32(value):
        raise rounded(name, value)


def _refuse_type(kind: str) -> None:
    message = f"Amplitude reserves the event type {kind!r}. Use `rename_events`."
    raise Refused("reserved_event_type", message)


def _refuse_without_id(*ids: Any) -> None:
    given = [f"{name} {show(one)}" for name, one in zip(fields.ID_FIELDS, ids, strict=True) if one]
    placeholders = f" ({' and '.join(given)} counts as none)" if given else ""
    if_most = "Map one of them to a column that is always filled."
    raise missing(f"user_id and no device_id{placeholders}", if_most, "missing_id")
