"""Connecting to a database. No message here repeats its URL, which might hold a password."""

import importlib.util
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.destinations.destination import Secret
from ampfill.transforms.read.sql.query import Server
from ampfill.transforms.read.sql.servers import SERVERS
from ampfill.transforms.runtime.protocols import KeyLoader

PASSWORD_VARIABLE = "AMPFILL_DATABASE_PASSWORD"
_HAS_PASSWORD = re.compile(
    r"(?is)^[^/]*//[^/:@]*:.*@|(pass(word|wd|phrase)?|pwd|token|secret\w*|private_key)(=|%3d)"
)
_PACKAGES = {
    "postgresql": "'ampfill[sql]'",
    "psycopg": "'ampfill[sql]'",
    "psycopg2": "psycopg2-binary",
    "mysql": "pymysql",
    "mysqldb": "mysqlclient",
    "mysqlconnector": "mysql-connector-python",
    "snowflake": "snowflake-sqlalchemy",
    "redshift": "sqlalchemy-redshift redshift-connector",
    "redshift_connector": "sqlalchemy-redshift redshift-connector",
    "duckdb": "'ampfill[duckdb]'",
    "mssql": "pyodbc",
    "oracle": "oracledb",
    "databricks": "databricks-sqlalchemy",
    "clickhouse": "clickhouse-sqlalchemy",
    "bigquery": "sqlalchemy-bigquery",
}
_DRIVERS = {"postgresql": ("psycopg", "psycopg2"), "mysql": ("pymysql",), "mariadb": ("pymysql",)}
"""The drivers to try for a URL that names none. The first that is installed is used."""


class DatabaseFailed(UsageError):
    """A database's error, whose message has no password in it."""


@dataclass(frozen=True)
class Database:
    url: str
    password: KeyLoader | None

    def __post_init__(self) -> None:
        if _HAS_PASSWORD.search(self.url):
            raise UsageError(
                "--database holds a password, which would be stored with the job and shown in "
                f"logs. Take it out, and set {PASSWORD_VARIABLE}, or pass "
                "--database_password_secret or --database_password_file."
            )

    @property
    def name(self) -> str:
        """The database's name, which is the same whichever driver or account reads it."""
        url = self._parsed()
        place = os.path.abspath(url.database) if self._is_file(url) else url.database
        return f"{url.get_backend_name()}://{url.host or ''}/{(place or '').lstrip('/')}"

    @property
    def server(self) -> Server:
        return SERVERS.get(self._parsed().get_backend_name(), Server())

    @contextmanager
    def connected(self) -> Iterator[Any]:
        """Connect, read-only where the database can be. Nothing is ever committed."""
        url, password = self._parsed(), self.password.load() if self.password else Secret("")
        if self._is_file(url) and not os.path.exists(url.database):
            raise UsageError(f"--database names the file {url.database}, which does not exist.")
        engine = self._engine(
            url.set(password=password.value) if password.value and url.username else url
        )
        try:
            with engine.connect() as connection, self.server.prepared(connection):
                yield connection
        except (UsageError, RunStopped):
            raise
        except Exception as error:  # Drivers raise their own errors in mid-stream.
            said = password.quote(getattr(error, "orig", None) or error).replace(
                "<key>", "<password>"
            )
            hint = f" Its password goes in {PASSWORD_VARIABLE}." * ("password" in said.lower())
            raise DatabaseFailed(f"{self.name} failed: {said.rstrip('.')}.{hint}") from None
        finally:
            engine.dispose()

    def _parsed(self) -> Any:
        if importlib.util.find_spec("sqlalchemy") is None:
            extra = "duckdb" if self.url.startswith("duckdb") else "sql"
            raise UsageError(f"--database needs SQLAlchemy. Run: pip install 'ampfill[{extra}]'")
        import sqlalchemy

        try:
            url = sqlalchemy.make_url(re.sub("^postgres(?=[+:])", "postgresql", self.url))
        except (sqlalchemy.exc.ArgumentError, ValueError):
            raise UsageError("--database takes a URL like postgresql://user@host/db.") from None
        driver = next(filter(importlib.util.find_spec, _DRIVERS.get(url.drivername, ())), None)
        return url.set(drivername=f"{url.drivername}+{driver}") if driver else url

    @staticmethod
    def _is_file(url: Any) -> bool:
        is_embedded = url.get_backend_name() in ("sqlite", "duckdb")
        return is_embedded and bool(url.database) and ":" not in url.database

    def _engine(self, url: Any) -> Any:
        import sqlalchemy

        arguments = dict(self.server.file_arguments) if self._is_file(url) else {}
        try:
            return sqlalchemy.create_engine(
                url, poolclass=sqlalchemy.NullPool, connect_args=arguments
            )
        except (ImportError, sqlalchemy.exc.NoSuchModuleError):
            name = url.drivername.rpartition("+")[2]
            package = _PACKAGES.get(name, name if "+" in url.drivername else f"sqlalchemy-{name}")
            raise UsageError(
                f"The driver for {url.drivername} is not installed. Run: pip install {package}"
            ) from None
        except sqlalchemy.exc.ArgumentError:
            raise UsageError(f"--database is not a URL that {url.drivername} takes.") from None
