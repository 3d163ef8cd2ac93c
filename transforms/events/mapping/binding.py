"""What every kind of mapping offers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from transforms.core.event_table import EventTable
from transforms.core.records import Row

ToEvents = Callable[[Row], Sequence[Row]]
"""Gives a row's unvalidated events, and none for a filtered row. Raises Refused."""

Warn = Callable[[str, str], None]


class Shape(NamedTuple):
    """All that a mapping may know about rows before it sees one."""

    columns: tuple[str, ...]
    has_schema: bool
    source: str


class Binding(NamedTuple):
    """A mapping compiled for one shape."""

    to_events: ToEvents
    used: set[str]
    """The columns that it has read."""
    is_complete: bool = False
    """It will read no others."""


class Mapping(Protocol):
    keeps_identical_rows: bool
    has_other_ids: bool
    """Its derived insert_ids are those of the events that the first release gave."""
    key: tuple[str, ...]
    kind: str
    """`events`, `users` or `groups`."""
    wanted_columns: frozenset[str]
    excluded: frozenset[str]
    """Folded names that it keeps back wherever they are."""

    def bind(self, shape: Shape) -> Binding:
        """Raises UsageError if the shape's schema lacks a column that the mapping names."""

    def finish(self, table: EventTable) -> bool:
        """Changes valid events once they have their insert_ids. Gives whether it changed any."""

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        """Lines that describe the mapping. Raises UsageError if it plainly does not fit."""

    def identity(self) -> dict[str, object]:
        """The rules that say which event a row is, by name, as JSON values."""

    def content(self) -> object:
        """All that decides the events, without comments and layout."""

    def former_content(self) -> object:
        """`content` as the first release gave it."""

    def selection(self) -> object:
        """What decides only which rows are kept."""
