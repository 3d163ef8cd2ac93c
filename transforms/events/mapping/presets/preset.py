"""What a preset is: steps that fill an event's fields, in order.

Most steps are tables of rules. As in a mapping file, a rule is the paths of which the first filled
one counts. What a table cannot say is a function over columns. Last, `respell` writes platforms,
countries and versions as Amplitude's SDKs do. It comes after the insert_id, so it changes no id.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from importlib import resources
from typing import NamedTuple

import numpy as np

from ampfill.transforms.core.arrays import Indexes, Mask, mask_at, ranks_among_equals
from ampfill.transforms.core.columns.builders import objects
from ampfill.transforms.core.columns.column import Column, Entries, choose, concat_entries
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import fold
from ampfill.transforms.events.mapping.loaders import is_loaders_own
from ampfill.transforms.events.mapping.source import Source, is_data
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.values.objects import Wanted, as_objects
from ampfill.transforms.events.values.times import UTC_TIMES, read_times

FieldRule = tuple[str, ...] | Callable[[Source], Column]
FieldRules = Mapping[str, FieldRule]
"""A rule for each field. As a step, it fills only what earlier steps have left null."""


class Draft(NamedTuple):
    """The events that a preset's steps work on, one for each of the source's rows."""

    source: Source
    event: EventTable
    options: Mapping[str, str]
    settings: EventSettings
    is_free: Wanted
    """Whether the mapping leaves a column to the preset."""

    def repeat(self, counts: Indexes) -> None:
        """Turn each event into so many copies, which later steps tell apart by their `places`."""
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
        """Whether a column is the user's, and not a loader's or a partition's."""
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
            given, has_more = self.event[block], mask_at(cells.rows, len(self.event))
            known = as_objects(self.source, block, given.where(has_more)).entries()
            self.event[block] = choose(
                has_more, objects(concat_entries([cells, known]), len(given)), given
            )

    def where(self, wanted: Mask) -> "Draft":
        return self._replace(source=self.source.where(wanted))


Step = FieldRules | Callable[[Draft], None]


@dataclass(frozen=True)
class Preset:
    steps: tuple[Step, ...]
    signatures: tuple[tuple[str, ...], ...]
    """Sets of columns. An input is this vendor's if it has every column of one set."""
    needs: Mapping[str, tuple[str, ...]]
    """The columns of which an input must have one, for `time` and for `user_id`."""
    looks_for: Callable[[str], object]
    """Whether any of the steps asks for a column of this folded name."""
    options: Mapping[str, str] = field(default_factory=dict)
    respells: bool = True
    """Whether the vendor spells platforms, countries and versions in its own way."""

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


def columns_of(source: Source, table: FieldRules) -> dict[str, Column]:
    return {
        name: rule(source) if callable(rule) else source.take(*rule) for name, rule in table.items()
    }


def utc_time(*paths: str) -> FieldRule:
    """Make a rule for a vendor's time that is in UTC, whatever --timezone says."""
    return lambda source: read_times(source, UTC_TIMES, source.take(*paths))


def either(first: Column, second: Column) -> Column:
    """Take the first column's value where it is truthy, and otherwise the second's."""
    return choose(first.test(bool), first, second)


_PLATFORMS = {"ios": "iOS", "android": "Android", "web": "Web", "ipados": "iOS", "tvos": "tvOS"}
_VERSION = re.compile(r"[A-Za-z][A-Za-z /]*? (\d[\w.]*)")
# Where the time zone database's short names are not those of an IP lookup.
_COUNTRY_NAMES = {
    "AS": "American Samoa",
    "CD": "DR Congo",
    "CF": "Central African Republic",
    "CG": "Congo Republic",
    "CI": "Ivory Coast",
    "CZ": "Czechia",
    "GB": "United Kingdom",
    "KP": "North Korea",
    "KR": "South Korea",
    "MF": "Saint Martin",
    "MM": "Myanmar",
    "SX": "Sint Maarten",
    "SZ": "Eswatini",
    "VG": "British Virgin Islands",
    "VI": "U.S. Virgin Islands",
    "WS": "Samoa",
    "XK": "Kosovo",
}


@cache
def _countries() -> dict[str, str]:
    table = resources.files("tzdata.zoneinfo").joinpath("iso3166.tab").read_text("utf-8")
    pairs = (line.split("\t") for line in table.splitlines() if line and line[0] != "#")
    names = {code: re.sub(r"^St ", "Saint ", name.replace("&", "and")) for code, name in pairs}
    return names | _COUNTRY_NAMES


@lru_cache(maxsize=10_000)
def _spelled(field: str, value: str | None) -> str | None:
    if value is None:
        return None
    if field == "platform":
        return _PLATFORMS.get(value.lower(), value)
    if field == "country":
        return _countries().get(value.upper(), value)
    named = _VERSION.fullmatch(value)
    return named[1] if named else value


def respell(table: EventTable, own_fields: Collection[str]) -> None:
    """Spell values as Amplitude's SDKs do, so that history and live events share a chart.

    `own_fields` have the user's rules, and are left alone.
    """
    for name in {"platform", "country", "os_version"}.intersection(table.columns) - {*own_fields}:
        table[name] = table[name].map(partial(_spelled, name))
