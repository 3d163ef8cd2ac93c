"""MySQL and MariaDB.

The session keeps the server's zone, which the query's own dates and functions are written for. So
a TIMESTAMP, which is shown in that zone, is selected with its epoch seconds.
"""

import codecs
import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from transforms.core.upload_hours import HOUR_SECONDS
from transforms.read.sql import values
from transforms.read.sql.query import OpenQuery
from transforms.read.sql.rows import Layout, Reading, Rows
from transforms.read.sql.servers.repeated_hours import SECONDS_AND_CLOCK, RepeatedHours
from transforms.read.sql.servers.server import Server

_LENIENT_UTF8 = "ampfill_lenient_utf8"


class MySql(Server):
    settings = (
        "SET SESSION net_write_timeout = 86400",  # It waits while a repeated hour is read again.
        "SET SESSION TRANSACTION READ ONLY",
    )
    readings: ClassVar[Mapping[Any, Reading]] = {
        7: Reading(SECONDS_AND_CLOCK, values.instant, "TIMESTAMP"),
        10: Reading(convert=values.unless_zero, cursor_type="DATE"),
        12: Reading(convert=values.unless_zero, cursor_type="DATETIME"),
        16: Reading(convert=values.bits),
        245: Reading(is_json=True),
    }
    writers_query = "SELECT trx_id FROM information_schema.innodb_trx WHERE trx_rows_modified > 0"
    has_times_for_none = True

    @contextmanager
    def prepared(self, connection: Any) -> Iterator[None]:
        own = connection.connection.driver_connection
        is_pymysql = connection.dialect.driver == "pymysql"
        if is_pymysql and own.encoding == "utf8":
            own.encoding = _LENIENT_UTF8
        try:
            with super().prepared(connection):
                yield
        finally:
            # It would fetch all of the remaining rows, even from a connection that is gone.
            if is_pymysql and own._result and own._result.unbuffered_active:
                own._result.unbuffered_active = False
                connection.invalidate()

    def settler(self, layout: Layout, open_query: OpenQuery) -> Callable[[Rows], list[int]]:
        return RepeatedHours(layout, open_query).settle

    def alias_and_columns(self, names: list[str]) -> tuple[str, list[str]]:
        return "query_rows", [f"`{name.replace('`', '``')}`" for name in names]

    def is_since(self, column: Any, bound: Any) -> Any:
        from sqlalchemy import func

        if not (isinstance(bound, dt.datetime) and bound.tzinfo):
            return column >= bound
        # An hour earlier, if the clocks are about to go back.
        seconds = int(bound.timestamp())
        from_next_hour = func.subtime(func.from_unixtime(seconds + HOUR_SECONDS), "01:00:00")
        return column >= func.least(func.from_unixtime(seconds), from_next_hour)


def _leniently(data: Any, errors: str = "") -> tuple[str, int]:
    """The server stores halves of characters. Only their rows then become dead letters."""
    return codecs.utf_8_decode(data, "surrogateescape", True)


_CODEC = codecs.CodecInfo(codecs.utf_8_encode, _leniently)
codecs.register({_LENIENT_UTF8: _CODEC}.get)
