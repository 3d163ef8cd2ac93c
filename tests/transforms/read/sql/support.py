import pytest
import sqlalchemy

from tests.support import ampfill, write

QUERY = (
    "SELECT 'a:b 100%' AS event_type, 'user-0001' AS user_id, 1700000000 + n AS time, t.* FROM t;"
)
POSTGRES = pytest.param("postgres", marks=pytest.mark.postgres)
MYSQL = pytest.param("mysql", marks=pytest.mark.mysql)
on_servers = pytest.mark.parametrize("table", [POSTGRES, MYSQL], indirect=True)
on_each_database = pytest.mark.parametrize(
    "table", ["sqlite", "duckdb", POSTGRES, MYSQL], indirect=True
)


class Table:
    """The table `t`, which each test makes for itself."""

    def __init__(self, url, password=None):
        self.url = url
        known = url.replace("postgresql:", "postgresql+psycopg:").replace(
            "mysql:", "mysql+pymysql:"
        )
        self.engine = sqlalchemy.create_engine(
            sqlalchemy.make_url(known).set(password=password), poolclass=sqlalchemy.NullPool
        )
        self.run("DROP TABLE IF EXISTS t")

    def run(self, *statements):
        with self.engine.begin() as connection:
            for sql in statements:
                result = connection.execute(sqlalchemy.text(sql.replace(":", r"\:")))
            return result.all() if result.returns_rows else None

    def send(self, sandbox, *flags, url=None, query=QUERY, **how):
        where = ("--database", url or self.url, "--endpoint", f"{sandbox.url}/batch")
        return ampfill("send", *where, "--query", write("q.sql", query), *flags, **how)

    def check(self, *flags, url=None, query=QUERY):
        return ampfill("check", "--database", url or self.url, "--query", query, *flags)


def values_of(run, name="v"):
    """By each row's `n`."""
    properties = (event["event_properties"] for event in run.events)
    return {one["n"]: one.get(name) for one in properties}
