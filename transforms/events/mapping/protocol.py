"""What every kind of mapping offers."""

from typing import Protocol

from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import NamePatterns
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.events.mapping.declared.spec import Condition
from ampfill.transforms.events.mapping.source import ColumnNames, Shape, Source


class RowMapping(Protocol):
    keeps_identical_rows: bool
    names_identical_rows: bool
    """Whether the mapping says what becomes of identical rows, or leaves that to the default."""
    where: tuple[Condition, ...]
    key: tuple[str, ...]
    session_gap: int | None
    """After so many milliseconds with no event, a session ends. None if ampfill makes none."""
    kind: str
    """`events`, `users` or `groups`."""
    wanted_columns: frozenset[str]
    excluded: NamePatterns
    """The names that the mapping keeps back wherever they are."""
    named_properties: frozenset[str] | None
    """The folded names of the properties that have rules. None if code or a vendor chose them."""
    hashed: frozenset[str]
    """The folded names whose values the mapping sends only as digests."""
    id_paths: frozenset[str]
    """The paths of which it makes a user's or a device's id, as far as that can be seen."""

    paths: frozenset[str] | None
    """All the paths that the mapping names. None for code, which is given whole rows."""
    deciding_paths: frozenset[str]
    """The paths that give an event's type, or whose wanted values `where` lists.

    For code, they are all the texts that it has.
    """

    def fits(self, columns: ColumnNames) -> bool:
        """Whether these columns hold all that an event or a profile must have."""

    def check(self, shape: Shape) -> None:
        """Raise UsageError if the shape's schema lacks a column that the mapping names."""

    def apply(self, source: Source) -> EventTable:
        """Map rows to unvalidated events. Afterwards, the source has one row for each event."""

    def finish(self, table: EventTable) -> None:
        """Change valid events once they have their insert_ids."""

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        """Describe the mapping in lines for the user.

        Raises UsageError if it plainly does not fit.
        """

    def selection(self) -> object:
        """Describe the rules that decide only which rows are kept."""
