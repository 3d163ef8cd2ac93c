"""What a preset is: steps that fill an event's fields, in order.

Most steps are tables of rules. As in a mapping file, a rule is the paths of which the first filled
one counts. What a table cannot say is a function over columns. Last, `respell` writes platforms,
countries and versions as Amplitude's SDKs do. It comes after the insert_id, so it changes no id.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial, reduce
from importlib import resources
from operator import and_
from typing import NamedTuple

import numpy as np

from ampfill.transforms.core.arrays import Indexes, Mask, mask_at, ranks_among_equals
from ampfill.transforms.core.columns.builders import objects
from ampfill.transforms.core.columns.column import Column, Entries, choose, concat_entries
from ampfill.transforms.core.doubts import Answer
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import as_yaml, fold
from ampfill.transforms.events.mapping.loaders import is_loaders_own
from ampfill.transforms.events.mapping.source import Source, is_data
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.values.objects import Wanted, as_objects
from ampfill.transforms.events.values.times import read_in_utc

FieldRule = tuple[str, ...] | Callable[[Source], Column]
FieldRules = Mapping[str, FieldRule]
"""A rule for each field. As a step, it fills only what earlier steps have left null."""


class Extension(NamedTuple):
    """What a mapping that extends a preset has to say to it."""

    options: Mapping[str, str]
    is_free: Wanted
    """Whether the mapping leaves a column to the preset."""
    has_rest: bool
    """Whether the mapping itself takes the columns that the preset has no use for."""
    own_fields: frozenset[str]


class OtherTable(NamedTuple):
    """One of a vendor's tables that hold no events."""

    name: str
    columns: tuple[str, ...]
    """A row is from this table if it has all of these, and no time of an event."""
    kind: str = "vendor_table"


class Draft(NamedTuple):
    """The events that a preset's steps work on, one for each of the source's rows."""

    source: Source
    event: EventTable
    options: Mapping[str, str]
    settings: EventSettings
    extension: Extension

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
        shape = self.source.shape
        cells = self.source.take_where(lambda name: wanted(name.lower()) and is_data(name, shape))
        return cells._replace(keys=cells.keys.map(lambda key: key.lower().removeprefix(prefix)))

    def take_prefixed(self, prefix: str) -> Entries:
        return self.take_where(lambda name: name.startswith(prefix), prefix)

    def is_own(self, name: str) -> bool:
        """Whether a column is the user's, and not a loader's or a partition's."""
        return not (is_loaders_own(name) or f"/{name}=" in self.source.shape.source)

    def add_unread(
        self, is_vendors: Wanted, block: str = "event_properties", lower: bool = False
    ) -> None:
        """Every value that has not been used becomes a property, unless it is the vendor's own.

        `is_vendors` is given folded names.
        """
        is_free = self.extension.is_free
        cells = self.source.unread(
            lambda name: self.is_own(name) and not is_vendors(fold(name)) and is_free(name),
            with_rest=not self.extension.has_rest,
        )
        if len(self.source.unnamed(cells).rows):
            cells = cells._replace(keys=cells.keys.map(str.lower)) if lower else cells
            given, has_more = self.event[block], mask_at(cells.rows, len(self.event))
            known = as_objects(self.source, block, given.where(has_more)).entries()
            self.event[block] = choose(
                has_more, objects(concat_entries([cells, known]), len(given)), given
            )

    def answer(self, meaning: str, option: str, value: str) -> Answer:
        """Make the answer to a question that one of the preset's options settles."""
        given = {**self.extension.options, option: value}
        pairs = ", ".join(f"{name}: {as_yaml(text)}" for name, text in given.items())
        replaces = bool(self.extension.options)
        return self.settings.mapping.answer(meaning, "preset_options", f"{{{pairs}}}", replaces)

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
    options: Mapping[str, str] = field(default_factory=dict)
    respells: bool = True
    """Whether the vendor spells platforms, countries and versions in its own way."""
    choices: Mapping[str, Collection[str]] = field(default_factory=dict)
    """The values of the options that take only some."""
    replaced_tables: Callable[[Collection[str]], set[str]] | None = None
    """Picks, by their names, the files or tables whose rows come again in others."""
    other_tables: tuple[OtherTable, ...] = ()
    holds_profiles: Callable[[Source], Mask] = lambda source: np.zeros(len(source), bool)
    """Marks the rows of a table of users whose columns are much like those of events."""

    def other_rows(self, source: Source) -> Iterator[tuple[OtherTable, Mask]]:
        """Yield each of the vendor's tables without events that has rows here, with those rows."""
        if (are_profiles := self.holds_profiles(source)).any():
            yield OtherTable("users or accounts", (), "profile_table"), are_profiles
        for table in self.other_tables:
            if all(map(source.columns.locate, table.columns)):
                is_its = reduce(and_, map(source.has, table.columns), ~are_profiles)
                if (is_its := is_its & ~source.has(*self.needs["time"])).any():
                    yield table, is_its

    def apply(self, source: Source, extension: Extension, settings: EventSettings) -> EventTable:
        event = EventTable.of_rows(source.owners)
        draft = Draft(source, event, {**self.options, **extension.options}, settings, extension)
        for table, is_its in self.other_rows(source):
            example = f"{table.name}, in {source.shape.source}"
            source.warn.count(table.kind, example, int(np.sum(is_its & source.active())))
            source.where(is_its).take_where(bool)
            source.leave_out(is_its)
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
    return lambda source: read_in_utc(source, source.take(*paths))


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
