"""A query's cursor: its type, how far rows have moved it, and which rows come after it."""

import datetime as dt
import math
import time
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

from transforms.core.errors import UsageError
from transforms.core.names import show
from transforms.read.sql.query import Query
from transforms.read.sql.servers.server import Server, attempt
from transforms.runtime.roles import Position

LATE_IDS = 10_000
"""The usual lookback of a number. Ids are drawn before their transactions commit, in any order."""
_EPOCH = dt.datetime(1970, 1, 1)
_NUMBERS = (int, float, Decimal)
_TOO_LARGE = 1e300
_LOOKS_AT_WRITERS = 10
_SECONDS_BETWEEN_LOOKS = 0.2


def cursor_type(query: Query, place: int) -> str | None:
    """Mostly from a value, as drivers describe types in different ways. None if it has none."""
    if known := query.layout.readings[place].cursor_type:
        return known
    value = query.first_value(place)
    if isinstance(value, dt.datetime):
        return "TIMESTAMP" if value.tzinfo else "DATETIME"
    if isinstance(value, dt.date):
        return "DATE"
    if type(value) in _NUMBERS:
        return "INTEGER"
    if isinstance(value, str) and _seconds(value) is not None:
        return "TEXT"
    if value is None:
        return None
    raise UsageError(
        f"--cursor_column {query.layout.names[place]} holds {show(value)}. It must be a time, a "
        "date or a number."
    )


def where_to_begin(stored: Position | None, kind: str, lookback: int) -> Position | None:
    if stored is None or (stored.type == "INTEGER") != (kind == "INTEGER"):
        return None
    # A cursor that was taken from the server's clock must be compared with that clock.
    is_clock = (stored.type, kind) == ("DATETIME", "TIMESTAMP")
    return Position(stored.value - lookback, stored.type if is_clock else kind)


def is_unread(server: Server, lowest: Position, column: Any) -> Any:
    """A row with no cursor value can never be known as old, so it is always read."""
    import sqlalchemy

    has_none = column.is_(None)
    if lowest.type == "INTEGER":
        return (column >= lowest.value) | has_none
    moment = _EPOCH + dt.timedelta(seconds=max(lowest.value, 0))
    if lowest.type == "TEXT":
        return server.is_text_since(column, moment) | has_none
    if server.has_times_for_none:
        has_none |= column < sqlalchemy.literal_column("'1970-01-02'")
    bounds = {"TIMESTAMP": moment.replace(tzinfo=dt.UTC), "DATE": moment.date()}
    return server.is_since(column, bounds.get(lowest.type, moment)) | has_none


def highest_position(
    values: Iterable[Any], convert: Callable[[Any], Any] | None, kind: str, now: float
) -> int | None:
    """Not a time still to come: one such row must not make later runs skip all others."""
    given = [value for value in values if value is not None]
    if kind == "INTEGER":
        numbers = map(convert, given) if convert else given
        return max(map(math.floor, filter(_is_position, numbers)), default=None)
    # As text, since a column may mix types. A time that is not quite the latest is safe.
    latest_first = sorted(given, key=str, reverse=True)
    seconds = map(_seconds, map(convert, latest_first) if convert else latest_first)
    return next((one for one in seconds if one is not None and one <= now), None)


def _is_position(value: Any) -> bool:
    if type(value) is Decimal and value.is_nan():  # Unlike a float's, it cannot be compared.
        return False
    return type(value) in _NUMBERS and abs(value) < _TOO_LARGE


def _seconds(value: Any) -> int | None:
    try:
        text = value if isinstance(value, str) else value.isoformat()
        moment = dt.datetime.fromisoformat(text if text[4:5] == "-" else "")
        return math.floor(moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp())
    except (ValueError, OverflowError, AttributeError):
        return None


def has_slow_writer(connection: Any, writers_query: str) -> bool:
    """Whether a transaction stays open, whose rows might land further back than any lookback."""
    writers = set(attempt(connection, writers_query))
    for _ in range(_LOOKS_AT_WRITERS):
        if writers:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
            writers &= set(attempt(connection, writers_query))
    return bool(writers)
