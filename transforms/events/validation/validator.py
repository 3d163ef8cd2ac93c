"""From what a mapping gave to events that the destination will accept.

Each check first asks whether a whole column passes, and looks at single values only if not.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import msgspec

from transforms.core import fields, jsontext
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable, as_refusal
from transforms.core.names import show
from transforms.core.scalars import utc_text
from transforms.events.settings import EventSettings
from transforms.events.validation.cleaners import ALREADY_CLEAN, Cleaners
from transforms.events.validation.properties import doubtful_objects, keys_in
from transforms.events.values.conversions import to_object
from transforms.events.values.ids import are_plain_ids, is_dressed, may_be_rounded_float32, rounded
from transforms.events.values.times import TimeReader

_IDS = (*fields.ID_FIELDS, "insert_id")
_REMEMBERED_TEXTS = 100_000


class Validator:
    def __init__(self, settings: EventSettings, warn: Callable[[str, str], None]) -> None:
        self._settings = settings
        self._rules = settings.destination.rules
        self._warn = warn
        self._cleaners = Cleaners(settings, warn)
        self._times = TimeReader(
            settings.timezone,
            format=settings.time_format,
            warn=warn,
            reads_zone_names=not settings.as_first_release,
        )
        self._since = -math.inf if settings.since is None else settings.since
        self._until = math.inf if settings.until is None else settings.until
        self._good_texts: defaultdict[str, set[str | None]] = defaultdict(lambda: {None})

    def clean(self, table: EventTable, has_float32: bool = False) -> None:
        """An event that is in neither the table nor its refusals is outside --since or --until."""
        self._settle_times(table)
        self._move_sessions(table)
        for name in _IDS if has_float32 and not self._settings.keep_scientific_ids else ():
            for index, value in enumerate(table.column(name)):
                if may_be_rounded_float32(value):
                    table.refuse(index, rounded(name, value))
        given_ids = [table.column(name) for name in fields.ID_FIELDS]
        for name, values in list(table.columns.items()):
            if name == "event_properties":
                self._clean_properties(table)
            elif name != "time":
                table.columns[name] = self._as_clean(name, values) or self._cleaned(table, name)
        self._check_types(table)
        self._check_ids(table, given_ids)
        table.drop_refused()
        self._check_products(table)

    def _clean_properties(self, table: EventTable) -> None:
        """Their JSON text, which is needed anyway, shows at a glance that most need no cleaning."""
        objects, cleaner = table.columns["event_properties"], self._cleaners.of("event_properties")
        try:
            texts = list(map(jsontext.canonical, objects))
        except (UnicodeError, RecursionError):
            table.columns["event_properties"] = self._cleaned(table, "event_properties")
            return
        encoded: list[Any] = list(map(msgspec.Raw, texts))
        objects = table.columns["event_properties"] = list(objects)
        for index in doubtful_objects(texts, self._rules.max_depth):
            try:
                cleaned = (
                    None if objects[index] is None else cleaner("event_properties", objects[index])
                )
            except (Refused, UnicodeError, RecursionError) as error:
                table.refuse(index, as_refusal(error))
                cleaned = None
            objects[index] = encoded[index] = cleaned or None
        table.columns[fields.ENCODED_PROPERTIES] = encoded

    def _settle_times(self, table: EventTable) -> None:
        given, settings = table.column("time"), self._settings
        times = self._times.as_plain_millis(given) or table.each(self._times.millis, given)
        table.columns["time"] = times
        low, high = max(self._since, settings.min_time), min(self._until, settings.max_time + 1)
        if not table.refusals and low <= min(times, default=low) and max(times, default=low) < high:
            return
        for index, time in enumerate(times):
            if time is not None and self._since <= time < self._until and not low <= time < high:
                table.refuse(index, self._out_of_range(given[index], time))
        table.keep([time is not None and low <= time < high for time in times])

    def _as_clean(self, name: str, values: list[Any]) -> list[Any] | None:
        """The column, if it passes as a whole."""
        if name in _IDS and are_plain_ids(values, self._settings.destination.min_id_length):
            return values
        try:
            if name not in ALREADY_CLEAN:
                return values if self._good_texts[name].issuperset(values) else None
            clean: list[Any] = msgspec.convert(values, ALREADY_CLEAN[name])
        except (TypeError, OverflowError, UnicodeError, msgspec.ValidationError):
            return None
        has_operators = name == "user_properties" and fields.OPERATORS & keys_in(clean)
        return None if has_operators else clean

    def _cleaned(self, table: EventTable, name: str) -> list[Any]:
        cleaner, good = self._cleaners.of(name), self._good_texts[name]

        def clean(value: Any) -> Any:
            is_text = type(value) is str
            if value is None or (is_text and value in good):
                return value
            cleaned = cleaner(name, value)
            is_short = is_text and len(value) <= fields.SHORT_TEXT_CHARACTERS
            if is_short and cleaned == value and not is_dressed(value):
                good.add(value)
            return cleaned

        cleaned = table.each(clean, table.columns[name])
        if len(good) > _REMEMBERED_TEXTS:
            del self._good_texts[name]
        return cleaned

    def _move_sessions(self, table: EventTable) -> None:
        """A session_id that is not a number becomes an event property."""
        sessions = table.columns.get("session_id")
        if sessions is None or self._as_clean("session_id", sessions) is not None:
            return
        properties = table.columns["event_properties"] = table.column("event_properties")

        to_number = self._cleaners.of("session_id")

        def move(index: int) -> None:
            session = sessions[index]
            try:
                sessions[index] = None if session is None else to_number("session_id", session)
            except Refused:
                self._warn("session_id_not_a_number", show(session))
                own = to_object("event_properties", properties[index])
                properties[index], sessions[index] = {"session_id": session} | own, None

        table.each(move, range(len(table)))

    def _check_types(self, table: EventTable) -> None:
        types = table.column("event_type")
        reserved = self._rules.reserved_event_types
        if {None, fields.GROUP_IDENTIFY, *reserved}.isdisjoint(types):
            return
        for index, (kind, groups) in enumerate(zip(types, table.column("groups"), strict=True)):
            if kind is None:
                message = "The row has no event_type. Map it to a column with one, or to a `value`."
                table.refuse(index, Refused("missing_field", message))
            elif kind == fields.GROUP_IDENTIFY and groups is None:
                message = f"A {kind} event needs groups. Map its group."
                table.refuse(index, Refused("missing_field", message))
            elif kind in reserved:
                message = f"Amplitude reserves the event type {kind!r}. Use `rename_events`."
                table.refuse(index, Refused("reserved_event_type", message))

    def _check_ids(self, table: EventTable, given_ids: list[list[Any]]) -> None:
        users, devices = map(table.column, fields.ID_FIELDS)
        if all(devices) or all(users):
            return
        for index, ids in enumerate(zip(users, devices, strict=True)):
            if not any(ids):
                table.refuse(index, _no_id([column[index] for column in given_ids]))

    def _check_products(self, table: EventTable) -> None:
        names = ("productId", "revenueType", "price", "revenue")
        if not self._rules.products_need_revenue or table.columns.keys().isdisjoint(names[:2]):
            return
        for product, kind, price, revenue in zip(*map(table.column, names), strict=True):
            if (product or kind) and price is None and revenue is None:
                self._warn("product_without_revenue", show(product or kind))

    def _out_of_range(self, given: Any, time: int) -> Refused:
        early = time < self._settings.min_time
        bound = self._settings.min_time if early else self._settings.max_time
        return Refused(
            "time_out_of_range",
            f"time is {show(given)}, read as {utc_text(time)[:40]}, which is "
            f"{'before' if early else 'after'} {utc_text(bound)[:10]}. If it was misread, set "
            "--time_format, or `unit` (`excel` for a spreadsheet's days) or `format` in the "
            "mapping. If it is right, move "
            f"{'--min_time' if early else '--max_time'}.",
        )


def _no_id(ids: list[Any]) -> Refused:
    given = [f"{name} {show(one)}" for name, one in zip(fields.ID_FIELDS, ids, strict=True) if one]
    placeholders = f" ({' and '.join(given)} counts as none)" if given else ""
    return Refused(
        "missing_id",
        f"The row has no user_id and no device_id{placeholders}. Map one of them to a column "
        "that is always filled.",
    )
