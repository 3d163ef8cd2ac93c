"""What is done for any database. A subclass adds what its kind needs."""

import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from transforms.read.sql.rows import Layout, Reading, Rows


class Server:
    file_arguments: ClassVar[Mapping[str, Any]] = {}
    """For its driver, if the database is a file."""
    settings: tuple[str, ...] = ()
    """Statements that begin each connection."""
    readings: ClassVar[Mapping[Any, Reading]] = {}
    """By the driver's code for a type."""
    writers_query: str | None = None
    """Gives an id for each open transaction that may add rows to what has just been described."""
    has_times_for_none = False
    """Such as `-infinity`, which sort before all others."""

    @contextmanager
    def prepared(self, connection: Any) -> Iterator[None]:
        for statement in self.settings:
            attempt(connection, statement)
        yield

    def reading_of(self, type_code: Any) -> Reading:
        return self.readings.get(type_code, Reading())

    def settler(self, layout: Layout, open_query: Any) -> Callable[[Rows], list[int]]:
        """It mends fetched times that could be two instants, and gives the places of the others."""
        return lambda rows: []

    def alias_and_columns(self, names: list[str]) -> tuple[str, list[str]]:
        """To select from a query by its columns' places, as their names may repeat."""
        columns = [f"column_{place}" for place in range(len(names))]
        return f"query_rows ({', '.join(columns)})", columns

    def is_since(self, column: Any, bound: Any) -> Any:
        return column >= bound

    def is_text_since(self, column: Any, bound: dt.datetime) -> Any:
        """Only the date sorts as text, whatever follows it. A day covers any offset."""
        return column >= str((bound - dt.timedelta(days=1)).date())


def attempt(connection: Any, statement: str) -> list[Any]:
    """An account may lack the right, and many servers only speak another's protocol."""
    import sqlalchemy

    try:
        result = connection.exec_driver_sql(statement)
        return list(result.scalars()) if result.returns_rows else []
    except sqlalchemy.exc.DBAPIError as error:
        if error.connection_invalidated:
            raise
        connection.rollback()
        return []
