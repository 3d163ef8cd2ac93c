"""Reading a query's rows from any database that SQLAlchemy knows, as one stream."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
from xxhash import xxh3_64_hexdigest

from transforms.core.columns.column import whole
from transforms.core.errors import RunStopped, UsageError
from transforms.core.names import fold, show, suggestion
from transforms.core.records import Origin
from transforms.core.rows import Records, RowSet, Unparsed
from transforms.read.formats.delimited.layout import column_names
from transforms.read.input import InputRequest
from transforms.read.sql.connection import Database
from transforms.read.sql.statements import Cursor, without_semicolon
from transforms.read.sql.table_input import TableInput
from transforms.read.typed_values import json_value
from transforms.runtime.context import RunContext
from transforms.runtime.stage import Outputs, StageFn, StageTransform, run_stage
from transforms.runtime.storage import Entry

_SAMPLED_ROWS = 200
_FETCHED_ROWS = 4_000
_FETCHED_BYTES = 4_000_000
_EPOCH = dt.datetime(1970, 1, 1)
_AS_THEY_ARE = {str, int, float, bool, type(None)}


@dataclass(frozen=True, kw_only=True)
class DatabaseInput(TableInput):
    database: Database
    limit: int | None
    lowest: int | None = None
    """The cursor's position, less the lookback."""
    is_one_bundle = True

    def reader(self, run: RunContext) -> "_ReadDatabase":
        return _ReadDatabase(run, self)

    def sample(self) -> RowSet:
        with self.database.connected() as connection:
            result = connection.execute(replace(self, limit=_SAMPLED_ROWS).statement(connection))
            [row_set] = _to_rows(self.name, list(result.keys()), list(map(tuple, result)), 1)
        return row_set

    def statement(self, connection: Any) -> Any:
        import sqlalchemy

        if self.lowest is None and self.limit is None:
            return sqlalchemy.text(_literal(self.sql))
        statement = _from_query(self.sql, sqlalchemy.text("*")).limit(self.limit)
        if self.cursor is None or self.lowest is None:
            return statement
        column: Any = sqlalchemy.column(self.cursor.column)
        bound: Any = self.lowest
        if self.cursor.type != "INTEGER":
            bound = _EPOCH + dt.timedelta(seconds=max(self.lowest, 0))
        if self.cursor.type == "TIMESTAMP":
            bound = bound.replace(tzinfo=dt.UTC)
        elif self.cursor.type == "DATE":
            bound = bound.date()
        elif self.cursor.type == "TEXT" and connection.dialect.name == "sqlite":
            column, bound = sqlalchemy.func.datetime(column), str(bound)
        elif self.cursor.type == "TEXT":
            # Only the date sorts as text, whatever follows it. A day covers any offset.
            bound = str((bound - dt.timedelta(days=1)).date())
        # A row with no cursor value can never be known as old, so it is always read.
        return statement.where((column >= bound) | column.is_(None))


def _literal(sql: str) -> str:
    """SQLAlchemy would take `:name` for a parameter."""
    return sql.replace(":", r"\:")


def _from_query(sql: str, what: Any) -> Any:
    import sqlalchemy

    return sqlalchemy.select(what).select_from(sqlalchemy.text(f"(\n{_literal(sql)}\n) query_rows"))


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
    columns = source.sample().columns
    column = {fold(one): one for one in columns}.get(fold(request.cursor_column))
    if column is None:
        advice = suggestion(request.cursor_column, columns)
        raise UsageError(
            f"--cursor_column {show(request.cursor_column)} is not in the query. {advice}"
        )
    source, kind = replace(source, name=f"{name}#{column}"), _cursor_type(source, column)
    if kind is None:
        return source
    cursor = Cursor(column, kind)
    lookback, position = cursor.lookback(request.lookback), None
    if request.history:
        position = request.history.cursor(source.name)
    return replace(source, cursor=cursor, lowest=None if position is None else position - lookback)


def _cursor_type(source: DatabaseInput, name: str) -> str | None:
    """From a value, as drivers describe types in different ways. None if it has no value yet."""
    import sqlalchemy

    column: Any = sqlalchemy.column(name)
    with source.database.connected() as connection:
        value = connection.scalar(
            _from_query(source.sql, column).where(column.is_not(None)).limit(1)
        )
    if isinstance(value, dt.datetime):
        return "TIMESTAMP" if value.tzinfo else "DATETIME"
    if isinstance(value, dt.date):
        return "DATE"
    if type(value) in (int, float, Decimal):
        return "INTEGER"
    if isinstance(value, str) and _position(value, math.inf) is not None:
        return "TEXT"
    if value is None:
        return None
    raise UsageError(
        f"--cursor_column {name} holds {show(value)}. It must be a time, a date or a number."
    )


def _position(value: Any, now: float) -> int | None:
    """None for a time still to come: one such row must not make later runs skip all others."""
    try:
        if isinstance(value, int | float | Decimal):
            return math.floor(value)
        text = value if isinstance(value, str) else value.isoformat()
        moment = dt.datetime.fromisoformat(text if text[4:5] == "-" else "")
    except (ValueError, OverflowError, AttributeError):
        return None
    seconds = math.floor(moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp())
    return seconds if seconds <= now else None


def _to_rows(name: str, keys: list[str], values: list[tuple[Any, ...]], first: int) -> list[RowSet]:
    names, notes = column_names(keys)[0], Counter[str]()
    columns = [
        column
        if _AS_THEY_ARE.issuperset(map(type, column))
        else [json_value(v, notes) for v in column]
        for column in zip(*values, strict=True)
    ]
    cells = whole(Records(names, list(zip(*columns, strict=True))))
    positions = np.arange(first, first + len(cells))
    return [RowSet(Origin(name), cells, positions, tuple(names), rank=(first,), notes=notes)]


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
        except UsageError as error:
            self.run.stop.request(
                RunStopped(f"{error} The cursor has not moved, and nothing is lost.")
            )

    def _rows(self) -> Iterator[Unparsed]:
        source, first, count = self._source, 1, 16
        with source.database.connected() as connection:
            streaming = connection.execution_options(stream_results=True, max_row_buffer=count)
            result = streaming.execute(source.statement(connection))
            keys = list(result.keys())
            while not self.run.stop.requested() and (
                rows := list(map(tuple, result.fetchmany(count)))
            ):
                if source.cursor:
                    self._note_cursor([row[keys.index(source.cursor.column)] for row in rows])
                yield Unparsed(partial(_to_rows, source.name, keys, rows, first))
                first += len(rows)
                widest = max(len(repr(row)) for row in rows[:: 1 + len(rows) // 8])
                count = max(1, min(_FETCHED_ROWS, 4 * count, _FETCHED_BYTES // widest))

    def _note_cursor(self, values: Sequence[Any]) -> None:
        cursor, now = self._source.cursor, self._source.now
        wants_numbers = cursor is not None and cursor.type == "INTEGER"
        # SQLite lets a column mix numbers with text.
        fitting = [
            v
            for v in values
            if v is not None and wants_numbers == (type(v) in (int, float, Decimal))
        ]
        positions = (_position(value, now) for value in sorted(fitting, reverse=True))
        self.tally.note_cursor(next((one for one in positions if one is not None), None))
