import datetime as dt
import json
import sqlite3
import uuid
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlalchemy

from benchmarks.postgres import PASSWORD, postgres_server
from tests.emulators.proxy import breaking_proxy
from tests.support import ampfill, numbers, write

QUERY = (
    "SELECT 'a:b 100%' AS event_type, 'user-0001' AS user_id, 1700000000 + n AS time, n, at FROM t;"
)


@pytest.fixture(scope="module")
def postgres_port():
    with postgres_server() as port:
        yield port


class Table:
    def __init__(self, url, password=None):
        self.url = url
        known = sqlalchemy.make_url(url.replace("postgresql:", "postgresql+psycopg:"))
        self.engine = sqlalchemy.create_engine(
            known.set(password=password), poolclass=sqlalchemy.NullPool
        )
        self.run("DROP TABLE IF EXISTS t")

    def run(self, sql):
        with self.engine.begin() as connection:
            connection.execute(sqlalchemy.text(sql))

    def send(self, sandbox, *flags, url=None):
        where = ("--database", url or self.url, "--endpoint", f"{sandbox.url}/batch")
        return ampfill("send", *where, "--query", write("q.sql", QUERY), *flags)


@pytest.fixture
def postgres(postgres_port, monkeypatch):
    monkeypatch.setenv("AMPFILL_DATABASE_PASSWORD", PASSWORD)
    return Table(f"postgresql://sync@127.0.0.1:{postgres_port}/postgres", PASSWORD)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.postgres)])
def table(request):
    return (
        Table("sqlite:///db") if request.param == "sqlite" else request.getfixturevalue("postgres")
    )


@pytest.mark.parametrize(
    ("kind", "values", "lookback"),
    [
        ("BIGINT", (1, 50, 48, 3), "2"),
        (
            "TIMESTAMP",
            [f"'2024-01-01T{t}'" for t in ("01:00", "09:00:00.5", "08:30", "02:00")],
            "1h",
        ),
    ],
)
def test_a_cursor_misses_no_tie_null_or_late_row(table, sandbox, kind, values, lookback):
    old, newest, late, too_late = values
    flags = ("--cursor_column", "AT", "--lookback", lookback)
    table.run(f"CREATE TABLE t (n INTEGER, at {kind})")
    table.send(sandbox, *flags).expect(exit_code=0, rows_read=0)
    table.run(f"INSERT INTO t VALUES (0, {old}), (1, {newest})")
    table.send(sandbox, *flags).expect(delivered=2)
    table.run(f"INSERT INTO t VALUES (2, {newest}), (3, NULL), (4, {late}), (5, {too_late})")
    table.send(sandbox, *flags).expect(rows_read=4, delivered=3)
    assert numbers(sandbox.events) == [0, 1, 2, 3, 4]
    assert sandbox.events[0]["event_type"] == "a:b 100%"
    [shown] = json.loads(ampfill("status", "--json").text)["inputs"].values()
    assert shown["cursor"] in (50, "2024-01-01T09:00:00.000Z")


@pytest.mark.postgres
def test_rows_give_the_events_of_their_parquet_export(postgres):
    name = uuid.UUID(int=7 << 100)
    query = f"""SELECT 'e' AS event_type, '{name}'::uuid AS user_id, 9.90::numeric(5, 2) AS revenue,
        timestamptz '2024-03-05 12:20:30.5+02' AS time, timestamp '2024-03-05 01:00' AS local,
        date '2024-03-05' AS day, interval '90 s' AS took, ARRAY[1, 2] AS list, true AS yes,
        '{{"a": 1}}'::jsonb AS event_properties, NULL AS nothing, 1.1::real AS single"""
    exported = {
        "event_type": "e",
        "user_id": name.bytes,
        "revenue": Decimal("9.90"),
        "time": dt.datetime(2024, 3, 5, 10, 20, 30, 500_000, dt.UTC),
        "local": dt.datetime(2024, 3, 5, 1),
        "day": dt.date(2024, 3, 5),
        "took": dt.timedelta(seconds=90),
        "list": [1, 2],
        "yes": True,
        "event_properties": '{"a": 1}',
        "single": 1.1,
    }
    pq.write_table(pa.Table.from_pylist([exported]), "f.parquet")
    [event] = ampfill("check", "--database", postgres.url, "--query", query).events
    assert [event] == ampfill("check", "--input", "f.parquet").events


@pytest.mark.postgres
def test_a_lost_connection_loses_nothing_and_shows_no_password(
    postgres, postgres_port, sandbox, monkeypatch
):
    postgres.run("CREATE TABLE t AS SELECT n, 9000 - n AS at FROM generate_series(0, 8999) n")
    flags = ("--cursor_column", "at", "--device_rate", 10**6, "--verbose")
    sandbox.settings.eps_threshold = 10**6
    with breaking_proxy(postgres_port) as proxy:
        url = postgres.url.replace(str(postgres_port), str(proxy.port))
        proxy.cuts, proxy.cut_after = 1, 300_000
        broken = postgres.send(sandbox, *flags, url=url)
        assert (broken.code, "cursor has not moved" in broken.text) == (1, True)
        postgres.send(sandbox, *flags, url=url).expect(exit_code=0, rows_read=9_000)
    assert numbers(sandbox.events) == list(range(9_000))
    stored = b"".join(
        path.read_bytes() for path in Path().glob("ampfill-output/**/*.*") if path.is_file()
    )
    assert PASSWORD not in broken.text + stored.decode(errors="replace")
    monkeypatch.setenv("AMPFILL_DATABASE_PASSWORD", "hunter2")
    refused = postgres.send(sandbox)
    assert (refused.code, "hunter2" in refused.text) == (2, False)
    assert "AMPFILL_DATABASE_PASSWORD" in refused.text


@pytest.mark.parametrize(
    ("url", "query", "words"),
    [
        ("postgresql://me:hunter2@127.0.0.1/db", "SELECT 1", "AMPFILL_DATABASE_PASSWORD"),
        ("postgresql://me@127.0.0.1/db?password=hunter2", "SELECT 1", "--database_password_secret"),
        ("mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3Dhunter2", "SELECT 1", "holds a password"),
        ("mysql+mysqldb://me@127.0.0.1/db", "SELECT 1", "pip install mysqlclient"),
        ("redshift://me@127.0.0.1/db", "SELECT 1", "pip install sqlalchemy-redshift"),
        ("sqlite:///missing.db", "SELECT 1", "does not exist"),
        ("sqlite:///db", "SELECT * FROM absent", "no such table"),
        ("sqlite:///db", "DROP TABLE kept", "failed"),
        ("hunter2", "SELECT 1", "takes a URL"),
    ],
)
def test_mistakes_are_named(url, query, words):
    database = sqlite3.connect("db")
    database.execute("CREATE TABLE kept (n)")
    run = ampfill("check", "--database", url, "--query", query)
    assert (run.code, words in run.text, "hunter2" in run.text) == (2, True, False), run.text
    assert database.execute("SELECT * FROM kept").fetchall() == []


def test_snowflake_on_its_stand_in(sandbox, monkeypatch):
    import fakesnow

    # The connector would look for the cloud that it runs in.
    monkeypatch.setenv("SNOWFLAKE_DISABLE_PLATFORM_DETECTION", "true")
    with fakesnow.patch():
        table = Table("snowflake://me@account/db/public")
        table.run("CREATE TABLE t (n INTEGER, loaded TIMESTAMP_NTZ)")
        table.run("INSERT INTO t VALUES (0, '2024-01-01'), (1, '2024-01-02')")
        query = "SELECT 'e' AS event_type, 'user-0001' AS user_id, loaded AS time, n FROM t"
        flags = ("--query", query, "--cursor_column", "TIME")
        table.send(sandbox, *flags).expect(delivered=2)
        table.send(sandbox, *flags).expect(rows_read=1, already_sent=1)
