"""The kinds of database, by SQLAlchemy's name for them."""

from transforms.read.sql.servers.embedded import DuckDb, Sqlite
from transforms.read.sql.servers.mysql import MySql
from transforms.read.sql.servers.postgres import Postgres
from transforms.read.sql.servers.server import Server

SERVERS: dict[str, Server] = {
    "duckdb": DuckDb(),
    "mariadb": MySql(),
    "mysql": MySql(),
    "postgresql": Postgres(),
    "sqlite": Sqlite(),
}
