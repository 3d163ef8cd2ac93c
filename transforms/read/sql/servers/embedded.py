"""SQLite and DuckDB."""

import datetime as dt
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from transforms.read.sql import values
from transforms.read.sql.rows import Reading
from transforms.read.sql.servers.server import Server

_EITHER = "UNION(time INTERVAL, words VARCHAR)"


class Sqlite(Server):
    settings = ("PRAGMA query_only = ON",)

    @contextmanager
    def prepared(self, connection: Any) -> Iterator[None]:
        # It stores any bytes as text. Only their rows then become dead letters.
        own = connection.connection.driver_connection
        own.text_factory = lambda data: data.decode(errors="surrogateescape")
        with super().prepared(connection):
            yield

    def is_text_since(self, column: Any, bound: dt.datetime) -> Any:
        from sqlalchemy import func

        return func.datetime(column) >= str(bound)


class DuckDb(Server):
    file_arguments: ClassVar[Mapping[str, Any]] = {"read_only": True}
    readings: ClassVar[Mapping[Any, Reading]] = {
        # One that is too long for Python stays text.
        "INTERVAL": Reading(
            f"CASE WHEN abs(epoch({{0}})) < 8e13 THEN CAST({{0}} AS {_EITHER}) "
            f"ELSE CAST(CAST({{0}} AS VARCHAR) AS {_EITHER}) END"
        ),
        "JSON": Reading("CAST({} AS VARCHAR)", values.document),
    }

    def reading_of(self, type_code: Any) -> Reading:
        return super().reading_of(str(type_code))
