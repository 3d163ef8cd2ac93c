"""What a preset is: steps that fill an event's fields, in order.

Most steps are tables of rules. As in a mapping file, a rule is the paths of which the first filled
one counts. What a table cannot say is a function over columns.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from transforms.core.arrays import Flags, Indexes, flags_at, ranks_among_equals
from transforms.core.columns.built import objects
from transforms.core.columns.column import Column, Entries, choose, joined
from transforms.core.event_table import EventTable
from transforms.core.names import fold
from transforms.events.mapping.loaders import is_loaders_own
from transforms.events.mapping.paths import is_data
from transforms.events.mapping.source import Source
from transforms.events.settings import EventSettings
from transforms.events.values.objects import Wanted, as_objects
from transforms.events.values.time_columns import read_times
from transforms.events.values.times import UTC_TIMES

Rule = tuple[str, ...] | Callable[[Source], Column]
Table = Mapping[str, Rule]
"""By field. It fills those that earlier steps have left null."""


class Draft(NamedTuple):
    """What a step works on. There is an event for each of the source's places."""

    source: Source
    event: EventTable
    options: Mapping[str, str]
    settings: EventSettings
    is_free: Wanted
    """Whether the mapping leaves a column to the preset."""

    def repeat(self, counts: Indexes) -> None:
        """Each event becomes this many, which later steps tell apart by their places."""
        at = np.arange(len(counts)).repeat(counts)
        self.source.select(at)
        self.event.keep(at)
        self.event.places = ranks_among_equals(self.event.rows)

    def take_where(self, wanted: Wanted, prefix: str = "") -> Entries:
        """The filled cells, not yet taken, of the columns whose lower-case name is wanted.

        Each is under that name, less the prefix.
        """
        names = self.source.columns.names
        cells = self.source.take_where(lambda name: wanted(name.lower()) and is_data(name, names))
        return cells._replace(keys=cells.keys.map(lambda key: key.lower().removeprefix(prefix)))

    def take_prefixed(self, prefix: str) -> Entries:
        return self.take_where(lambda name: name.startswith(prefix), prefix)

    def is_own(self, name: str) -> bool:
        """Not a loader's column, nor a partition's, which says only where a row was kept."""
        is_partition = f"/{name}=" in self.source.shape.source
        return not (name.startswith("_") or is_loaders_own(name) or is_partition)

    def add_unread(
        self, is_vendors: Wanted, block: str = "event_properties", lower: bool = False
    ) -> None:
        """Every value that has not been used becomes a property, unless it is the vendor's own.

        `is_vendors` is given folded names.
        """
        cells = self.source.unread(
            lambda name: self.is_own(name) and not is_vendors(fold(name)) and self.is_free(name)
        )
        if len(self.source.unnamed(cells).rows):
            cells = cells._replace(keys=cells.keys.map(str.lower)) if lower else cells
            given, has_more = self.event[block], flags_at(cells.rows, len(self.event))
            known = as_objects(self.source, block, given.where(has_more)).entries()
            self.event[block] = choose(has_more, objects(joined([cells, known]), len(given)), given)

    def where(self, wanted: Flags) -> "Draft":
        return self._replace(source=self.source.where(wanted))


Step = Table | Callable[[Draft], None]


@dataclass(frozen=True)
class Preset:
    steps: tuple[Step, ...]
    signatures: tuple[tuple[str, ...], ...]
    """An input is this vendor's if it has every column of one of these."""
    needs: Mapping[str, tuple[str, ...]]
    """For `time` and `user_id`, the columns of which an input must have one."""
    looks_for: Callable[[str], object]
    """Whether any of the steps asks for a column of this folded name."""
    options: Mapping[str, str] = field(default_factory=dict)
    respells: bool = True
    """Its vendor spells platforms, countries and versions in its own way."""

    passes_over: Callable[[Source], bool] = lambda source: False
    """Whether these rows are from one of the vendor's tables that hold no events."""

    def apply(
        self, source: Source, options: Mapping[str, str], settings: EventSettings, is_free: Wanted
    ) -> EventTable:
        event = EventTable.of_rows(source.owners)
        draft = Draft(source, event, {**self.options, **options}, settings, is_free)
        if self.passes_over(source):
            source.warn.count("profile_table", source.shape.source, int(source.active().sum()))
            source.leave_out(source.active())
        for step in self.steps:
            if callable(step):
                step(draft)
            else:
                for name, column in columns_of(source, step).items():
                    event[name] = event[name].otherwise(column)
        return event


def columns_of(source: Source, table: Table) -> dict[str, Column]:
    return {
        name: rule(source) if callable(rule) else source.take(*rule) for name, rule in table.items()
    }


def utc_time(*paths: str) -> Rule:
    """For vendors whose times are in UTC, whatever --timezone says."""
    return lambda source: read_times(source, UTC_TIMES, source.take(*paths))


def either(first: Column, second: Column) -> Column:
    """As Python's `or`."""
    return choose(first.test(bool), first, second)
