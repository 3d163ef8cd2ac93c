"""A user's query on one connection, and the statements that are made of it."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from transforms.read.formats.delimited.layout import column_names
from transforms.read.sql.rows import Layout, Reading
from transforms.read.sql.servers.server import Server


class Query:
    def __init__(self, connection: Any, server: Server, source: str, sql: str) -> None:
        """Asks for its columns, which fetches no row."""
        import sqlalchemy

        self.connection, self._sql = connection, sql
        self._alias = "query_rows"
        with connection.execute(self._select("*").limit(0)) as result:
            keys, described = list(result.keys()), result.cursor.description
        readings = tuple(server.reading_of(column[1]) for column in described)
        self.layout = Layout(source, _names(keys), readings)
        self._columns: list[Any] = list(map(sqlalchemy.column, keys))
        self._selected = "*"
        if any(reading.sql != Reading().sql for reading in readings):
            self._alias, names = server.alias_and_columns(keys)
            self._columns = list(map(sqlalchemy.literal_column, names))
            self._selected = ", ".join(
                f"{reading.sql.format(name)} AS selected_{place}"
                for place, (reading, name) in enumerate(zip(readings, names, strict=True))
            )

    def rows(self, limit: int | None, where: tuple[int, Callable[[Any], Any]] | None = None) -> Any:
        """SQLAlchemy's result, as a stream. `where` is a column's place, and a test of it."""
        statement = self._select(self._selected).limit(limit)
        if where:
            place, test = where
            statement = statement.where(test(self._columns[place]))
        elif limit is None and self._selected == "*":
            statement = _text(self._sql)
        result = self.connection.execute(statement, execution_options={"stream_results": True})
        if self._selected == "*":  # Within a subquery, a name that repeats may have got another.
            self.layout = self.layout._replace(names=_names(result.keys()))
        return result

    def first_value(self, place: int) -> Any:
        """None if the column has none."""
        rows = self.rows(1, (place, lambda column: column.is_not(None))).all()
        return rows[0][place] if rows else None

    def _select(self, what: str) -> Any:
        import sqlalchemy

        return sqlalchemy.select(_text(what)).select_from(_text(f"(\n{self._sql}\n) {self._alias}"))


OpenQuery = Callable[[], AbstractContextManager[Query]]
"""The same query, on a connection of its own."""


def _names(keys: Iterable[str]) -> tuple[str, ...]:
    return tuple(column_names(list(keys))[0])


def _text(sql: str) -> Any:
    """SQLAlchemy would take `:name` for a parameter."""
    import sqlalchemy

    return sqlalchemy.text(sql.replace(":", r"\:"))
