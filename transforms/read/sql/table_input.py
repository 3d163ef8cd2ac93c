"""What a database's query and a BigQuery table share: a name, a cursor and the SQL around them.

Every name that goes into that SQL is validated, and every value is made here.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import show
from ampfill.transforms.core.scalars import date_text, timestamp_text
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.runtime.storage import Entry

SCHEME = "bq://"
CURSOR_TYPES = ("TIMESTAMP", "DATETIME", "DATE", "INTEGER")

_TABLE = re.compile(
    r"bq://(?P<project>(?:[a-z0-9.-]+:)?[a-z][a-z0-9-]*)[.:](?P<dataset>\w+)\.(?P<table>[\w-]+\*?)",
    re.ASCII,
)
_COLUMN = re.compile(r"[A-Za-z_]\w{0,299}", re.ASCII)
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3_600, "d": 86_400}
_DEFAULT_LOOKBACK_SECONDS = 3_600
_DAY_SECONDS = _SECONDS["d"]


def table_id(address: str) -> str:
    """Check a bq:// address, and return it as project.dataset.table."""
    parts = _TABLE.fullmatch(address)
    if not parts:
        raise UsageError(f"{show(address)} is not a table. Write bq://project.dataset.table.")
    return ".".join(parts.groups())


@dataclass(frozen=True)
class Cursor:
    """A column that grows as rows arrive. Its values are integers, or epoch seconds."""

    column: str
    type: str

    def check_for_bigquery(self) -> None:
        if not _COLUMN.fullmatch(self.column):
            raise UsageError(f"--cursor_column {show(self.column)} is not a plain column name.")
        if self.type not in CURSOR_TYPES:
            kinds = ", ".join(CURSOR_TYPES)
            raise UsageError(f"--cursor_column {self.column} is a {self.type}. Use one of {kinds}.")

    def lookback(self, given: str | None, of_numbers: int = 0) -> int:
        is_time = self.type != "INTEGER"
        if given is None:
            return _DEFAULT_LOOKBACK_SECONDS if is_time else of_numbers
        parts = re.fullmatch(r"(\d{1,12})\s*([smhd]?)", given, re.ASCII)
        if not parts or (parts[2] and not is_time):
            example = "90m, 6h or 3d" if is_time else "1000, since the column is an integer"
            raise UsageError(f"--lookback cannot be {show(given)}. Write it like {example}.")
        return int(parts[1]) * _SECONDS[parts[2]]

    def position(self, value: Any, now: float) -> int | None:
        """Convert a cursor's value.

        A future time gives None, or later runs would skip all other rows.
        """
        if value is None or self.type == "INTEGER":
            return None if value is None else int(value)
        moment = datetime.fromisoformat(value)
        seconds = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        return seconds if seconds <= now else None

    def condition(self, lowest: int) -> str:
        self.check_for_bigquery()
        literal = str(int(lowest))
        if self.type == "DATE":
            literal = f"DATE '{date_text(max(lowest, 0) // _DAY_SECONDS)}'"
        elif self.type != "INTEGER":
            text = timestamp_text(max(lowest, 0), 1, utc=self.type == "TIMESTAMP")
            literal = f"{self.type} '{text.replace('T', ' ')}'"
        # A row with no cursor value can never be known as old, so it is always read.
        return f"`{self.column}` >= {literal} OR `{self.column}` IS NULL"


def without_semicolon(query: str) -> str:
    return re.sub(r";\s*(--[^\n']*\s*)*$", "", query.strip())


def select(table: str | None, query: str | None, condition: str | None, limit: int | None) -> str:
    inner = without_semicolon(query or "")
    if query and not condition and limit is None:
        return inner
    sql = f"SELECT * FROM `{table}`" if table else f"SELECT * FROM (\n{inner}\n)"
    if condition:
        sql += f" WHERE {condition}"
    return sql if limit is None else f"{sql} LIMIT {int(limit)}"


@dataclass(frozen=True, kw_only=True)
class TableInput:
    name: str
    sql: str
    now: float
    cursor: Cursor | None = None

    def entries(self, tally: Tally) -> list[Entry]:
        return [Entry(self.name, 0, "", self.cursor.type if self.cursor else "")]

    def estimated_rows(self) -> None:
        return None
