"""Reading a query's rows from any database that SQLAlchemy knows, as one stream."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import apache_beam as beam
from xxhash import xxh3_64_hexdigest

from transforms.core.errors import RunStopped, UsageError
from transforms.core.names import fold, show, suggestion
from transforms.core.rows import RowSet, Unparsed
from transforms.read.formats.file_part import ROWS_PER_SET
from transforms.read.input import InputRequest
from transforms.read.sql import cursors
from transforms.read.sql.connection import Database
from transforms.read.sql.query import Query
from transforms.read.sql.read_ahead import ReadAhead
from transforms.read.sql.rows import Layout, Rows, packed, row_set_of, unpacked
from transforms.read.sql.statements import Cursor, without_semicolon
from transforms.read.sql.table_input import TableInput
from transforms.runtime.context import RunContext
from transforms.runtime.roles import Position
from transforms.runtime.stage import Outputs, StageFn, StageTransform, run_stage
from transforms.runtime.storage import Entry

_SAMPLED_ROWS = 200
_FIRST_FETCHED_ROWS = 16
_FETCHED_BYTES = 4_000_000


class _Fetched(NamedTuple):
    layout: Layout
    first_row: int
    position: int | None
    unsure_times: list[int]
    """The places of the rows whose time could be either of two instants."""


@dataclass(frozen=True, kw_only=True)
class DatabaseInput(TableInput):
    database: Database
    limit: int | None
    lowest: Position | None = None
    """The cursor's position, less the lookback."""
    is_guarded_at_launch = False

    def reader(self, run: RunContext) -> "_ReadDatabase":
        return _ReadDatabase(run, self)

    @contextmanager
    def open_query(self) -> Iterator[Query]:
        with self.database.connected() as connection:
            yield Query(connection, self.database.server, self.name, self.sql)

    def sample(self) -> RowSet:
        with self.open_query() as query:
            rows = list(map(tuple, self._new_rows(query, _SAMPLED_ROWS)))
        return row_set_of(query.layout, rows, 1)

    def has_slow_writer(self) -> bool:
        """On a connection of its own, so that what commits meanwhile is then read."""
        if not (writers_query := self.database.server.writers_query):
            return False
        with self.open_query() as query:
            return cursors.has_slow_writer(query.connection, writers_query)

    def fetch(self) -> Generator[tuple[bytes, _Fetched], None, None]:
        first, count = 1, _FIRST_FETCHED_ROWS
        with self.open_query() as query:
            result, layout = self._new_rows(query, self.limit), query.layout
            settle = self.database.server.settler(layout, self.open_query)
            while rows := list(map(tuple, result.fetchmany(count))):
                unsure_times = settle(rows)
                data, size = packed(rows)
                yield data, _Fetched(layout, first, self._position(layout, rows), unsure_times)
                first += len(rows)
                count = max(1, min(ROWS_PER_SET, 4 * count, _FETCHED_BYTES * len(rows) // size))

    def _new_rows(self, query: Query, limit: int | None) -> Any:
        if not (self.cursor and self.lowest):
            return query.rows(limit)
        is_unread = partial(cursors.is_unread, self.database.server, self.lowest)
        return query.rows(limit, (query.layout.names.index(self.cursor.column), is_unread))

    def _position(self, layout: Layout, rows: Rows) -> int | None:
        if not self.cursor:
            return None
        place = layout.names.index(self.cursor.column)
        values, convert = map(itemgetter(place), rows), layout.readings[place].convert
        return cursors.highest_position(values, convert, self.cursor.type, self.now)


def open_database(request: InputRequest) -> DatabaseInput:
    database = Database(request.database or "", request.password)
    request.check_for_table()
    if request.needs_positions:
        raise UsageError("A query's rows have no position for `identical_rows: keep`. Use `key`.")
    sql = without_semicolon(request.query or "")
    name = f"{database.name}/query/{xxh3_64_hexdigest(' '.join(sql.split()).encode())}"
    source = DatabaseInput(
        name=name, database=database, sql=sql, limit=request.limit, now=request.now
    )
    if not request.cursor_column:
        return source
    with source.open_query() as query:
        column = _column_named(request.cursor_column, query.layout.names)
        kind = cursors.cursor_type(query, query.layout.names.index(column))
    source = replace(source, name=f"{name}#{column}")
    if kind is None:
        return source
    cursor = Cursor(column, kind)
    lookback = cursor.lookback(request.lookback, cursors.LATE_IDS)
    stored = request.history.cursor(source.name) if request.history else None
    return replace(source, cursor=cursor, lowest=cursors.where_to_begin(stored, kind, lookback))


def _column_named(given: str, columns: tuple[str, ...]) -> str:
    if column := {fold(one): one for one in columns}.get(fold(given)):
        return column
    advice = suggestion(given, columns)
    raise UsageError(f"--cursor_column {show(given)} is not in the query. {advice}")


class _ReadDatabase(StageTransform):
    def __init__(self, run: RunContext, source: DatabaseInput) -> None:
        super().__init__()
        self._fn = _QueryFn(run, source)

    def expand(self, entries: beam.PCollection) -> Outputs:
        return run_stage(entries, "Query", self._fn)


class _QueryFn(StageFn):
    def __init__(self, run: RunContext, source: DatabaseInput) -> None:
        super().__init__(run)
        self._source = source

    def process(self, entries: list[Entry]) -> Iterator[Unparsed]:
        try:
            yield from self._rows()
        except (UsageError, RunStopped) as error:
            self.run.stop.request(
                RunStopped(f"{error} The cursor has not moved, and nothing is lost.")
            )

    def _rows(self) -> Iterator[Unparsed]:
        source = self._source
        if must_stay := bool(source.cursor) and source.has_slow_writer():
            self.tally.warn("open_transaction", source.name)
        for data, fetched in ReadAhead(source.fetch(), self.run.stop.requested):
            self.tally.note_cursor(None if must_stay else fetched.position)
            yield Unparsed(
                partial(unpacked, fetched.layout, data, fetched.first_row, fetched.unsure_times)
            )
