"""What a database's query and a BigQuery table have in common."""

from dataclasses import dataclass

from transforms.core.tally import Tally
from transforms.read.sql.statements import Cursor
from transforms.runtime.storage import Entry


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
