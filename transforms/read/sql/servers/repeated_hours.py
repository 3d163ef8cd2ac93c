"""MySQL's TIMESTAMPs in the hour that comes twice when its clocks go back.

A subquery gives them only by that clock, which leaves two instants. So the rows of such an hour
are read once more, in UTC, and each is found there by its other values.
"""

import datetime as dt
from collections import Counter
from decimal import Decimal
from typing import Any

from transforms.core.upload_hours import HOUR_SECONDS
from transforms.read.sql.query import OpenQuery
from transforms.read.sql.rows import Layout, Rows

SECONDS_AND_CLOCK = (
    "CONCAT(UNIX_TIMESTAMP({0}), ' ', {0}, CASE {0}"
    f" WHEN FROM_UNIXTIME(UNIX_TIMESTAMP({{0}}) - {HOUR_SECONDS}) THEN ' -'"
    f" WHEN FROM_UNIXTIME(UNIX_TIMESTAMP({{0}}) + {HOUR_SECONDS}) THEN ' +' ELSE '' END)"
)
"""A sign at its end says that the hour before, or the one after, has the same clock."""


class RepeatedHours:
    def __init__(self, layout: Layout, open_query: OpenQuery) -> None:
        readings = list(enumerate(layout.readings))
        self._instants = [place for place, one in readings if one.sql == SECONDS_AND_CLOCK]
        self._others = [place for place, reading in readings if not reading.cursor_type]
        self._open_query = open_query
        self._in_utc: dict[tuple[int, int], Counter[int]] = {}

    def settle(self, rows: Rows) -> list[int]:
        """Gives the places of those that were not found, and have the earlier instant."""
        unsure = []
        for place in self._instants:
            for number, row in enumerate(rows):
                if row[place] and row[place][-1] in "-+":
                    value, is_found = self._settled(row, place)
                    rows[number] = (*row[:place], value, *row[place + 1 :])
                    unsure += [] if is_found else [number]
        return unsure

    def _settled(self, row: tuple[Any, ...], place: int) -> tuple[str, bool]:
        given, day, clock, sign = row[place].split()
        earlier = Decimal(given) - HOUR_SECONDS * (sign == "-")
        start = int(earlier) - 60 * int(clock[3:5]) - int(clock[6:8])
        if (place, start) not in self._in_utc:
            self._in_utc[place, start] = self._read_in_utc(place, start)
        unclaimed = self._in_utc[place, start]
        for seconds in (earlier, earlier + HOUR_SECONDS):
            if unclaimed[digest := self._digest(row, str(seconds))]:
                unclaimed[digest] -= 1
                return f"{seconds} {day} {clock}", True
        return f"{earlier} {day} {clock}", False

    def _read_in_utc(self, place: int, start: int) -> Counter[int]:
        first, last = (
            dt.datetime.fromtimestamp(at, dt.UTC) for at in (start, start + 2 * HOUR_SECONDS)
        )
        with self._open_query() as query:
            query.connection.exec_driver_sql("SET time_zone = '+00:00'")
            rows = query.rows(None, (place, lambda column: column.between(first, last)))
            return Counter(self._digest(row, row[place].partition(" ")[0]) for row in rows)

    def _digest(self, row: tuple[Any, ...], seconds: str) -> int:
        return hash((seconds, repr([row[place] for place in self._others])))
