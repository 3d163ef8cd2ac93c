"""PostgreSQL.

Its common types are selected as text, which is quicker to fetch and cannot fail. For the others, a
value that the driver cannot convert stays as the server wrote it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

from transforms.read.sql import values
from transforms.read.sql.rows import Reading
from transforms.read.sql.servers.server import Server

_AS_TEXT = "CAST({} AS text)"
_NEVER_FAIL = {16, 17, 19, 20, 21, 23, 25, 700, 701, 1042, 1043}
"""The oids of booleans, bytes, integers, floats and text."""


class Postgres(Server):
    # Only for the transaction, as a pooler would pass the session on to others.
    settings = (
        "SET LOCAL DateStyle = ISO",
        "SET LOCAL IntervalStyle = postgres",
        "SET TRANSACTION READ ONLY",
    )
    readings: ClassVar[Mapping[Any, Reading]] = {
        114: Reading(_AS_TEXT, values.document),  # json
        1082: Reading(_AS_TEXT, cursor_type="DATE"),
        1114: Reading(_AS_TEXT, values.moment, "DATETIME"),
        1184: Reading(_AS_TEXT, values.moment, "TIMESTAMP"),
        1700: Reading(_AS_TEXT, values.number, "INTEGER"),  # numeric
        2950: Reading(_AS_TEXT),  # uuid
        3802: Reading(_AS_TEXT, values.document),  # jsonb
    }
    writers_query = """
        SELECT theirs.virtualtransaction
        FROM pg_locks ours
        JOIN pg_locks theirs USING (database, relation)
        JOIN pg_class ON pg_class.oid = ours.relation
        WHERE ours.pid = pg_backend_pid() AND theirs.mode = 'RowExclusiveLock'
          AND relkind IN ('r', 'p') AND relnamespace <> 'pg_catalog'::regnamespace
    """
    has_times_for_none = True

    @contextmanager
    def prepared(self, connection: Any) -> Iterator[None]:
        guard = {"psycopg": _guard_psycopg, "psycopg2": _guard_psycopg2}
        if connection.dialect.driver in guard:
            guard[connection.dialect.driver](connection.connection.driver_connection)
        with super().prepared(connection):
            yield


def _guard_psycopg(connection: Any) -> None:
    from psycopg.adapt import Loader
    from psycopg.pq import Format

    adapters = connection.adapters
    oids = {kind.oid for kind in adapters.types} - _NEVER_FAIL
    usual = {oid: found for oid in oids if (found := adapters.get_loader(oid, Format.TEXT))}

    class Guarded(Loader):
        def __init__(self, oid: int, context: Any = None) -> None:
            self._usual = usual[oid](oid, context)

        def load(self, data: Any) -> Any:
            try:
                return self._usual.load(data)
            except Exception:
                return bytes(data).decode(errors="surrogateescape")

    for oid in usual:
        adapters.register_loader(oid, Guarded)


def _guard_psycopg2(connection: Any) -> None:
    from psycopg2 import extensions

    def guarded(usual: Any, text: str | None, cursor: Any) -> Any:
        try:
            return usual(text, cursor)
        except Exception:
            return text

    for oid, usual in (extensions.string_types | connection.string_types).items():
        if oid not in _NEVER_FAIL:
            caster = extensions.new_type((oid,), usual.name, partial(guarded, usual))
            extensions.register_type(caster, connection)
