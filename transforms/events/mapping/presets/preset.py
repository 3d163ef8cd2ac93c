"""What a preset is, and the view of a row that it works on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from transforms.core.records import Row
from transforms.events.mapping.columns import (
    Columns,
    Getter,
    data_columns,
    filled_columns,
    first_filled,
    is_empty,
)
from transforms.events.settings import EventSettings
from transforms.events.values.conversions import to_object
from transforms.events.values.times import Millis, TimeReader

FieldTable = Mapping[str, tuple[str, ...]]

_UTC_TIMES = TimeReader()


class PathResolver:
    """Resolves each list of paths once for a file's columns."""

    def __init__(
        self, columns: Columns, source: str, used: set[str], settings: EventSettings
    ) -> None:
        self.as_first_release = as_first_release = settings.as_first_release
        self.has_operators = settings.destination.rules.keeps_profiles
        self.columns = columns
        self.source = source
        self.used = used
        self._resolved: dict[tuple[str, ...], tuple[list[str], Getter]] = {}
        self._tables: dict[int, tuple[list[str], list[tuple[str, Getter]]]] = {}
        self.has = cache(lambda paths: any(map(columns.locate, paths)))
        names = data_columns(columns.names, as_first_release)
        self.matching = cache(lambda wanted: [name for name in names if wanted(name.lower())])

    def resolve(self, paths: tuple[str, ...]) -> tuple[list[str], Getter]:
        if paths not in self._resolved:
            found = list(filter(None, map(self.columns.locate, paths)))
            names = [located.column for located in found]
            self.used.update(names)
            self._resolved[paths] = names, first_filled([located.get for located in found])
        return self._resolved[paths]

    def resolve_each(self, table: FieldTable) -> tuple[list[str], list[tuple[str, Getter]]]:
        """Only the fields that this file has. `table` is a constant, so its identity names it."""
        if id(table) not in self._tables:
            found = {name: self.resolve(paths) for name, paths in table.items()}
            self._tables[id(table)] = (
                [column for columns, _ in found.values() for column in columns],
                [(name, get) for name, (columns, get) in found.items() if columns],
            )
        return self._tables[id(table)]


class VendorRow:
    """A path such as `geo.city` finds the nested export's value, or the flat table's geo_city."""

    def __init__(self, row: Row, paths: PathResolver) -> None:
        self._row = row
        self._paths = paths
        self.source = paths.source
        self.as_first_release = paths.as_first_release
        self.has_operators = paths.has_operators
        self.taken: set[str] = set()

    def has(self, *paths: str) -> bool:
        return self._paths.has(paths)

    def take(self, *paths: str) -> Any:
        """The first of these that is filled."""
        names, get = self._paths.resolve(paths)
        if not names:
            return None
        self.taken.update(names)
        value = get(self._row)
        return None if is_empty(value) else value

    def take_each(self, table: FieldTable) -> Row:
        names, getters = self._paths.resolve_each(table)
        self.taken.update(names)
        row = self._row
        # `is_empty` is written out, as this is where presets spend most of their time.
        return {
            name: value
            for name, get in getters
            if (value := get(row)) is not None
            and (not value.isspace() and value != "" if type(value) is str else value == value)
        }

    def take_object(self, *paths: str) -> Row:
        return to_object(paths[0], self.take(*paths))

    def take_utc(self, *paths: str) -> Millis:
        """For vendors whose times are in UTC, whatever --timezone says."""
        return Millis(_UTC_TIMES.millis(self.take(*paths)))

    def take_where(self, wanted: Callable[[str], object]) -> Row:
        """The filled columns not yet taken whose lower-case name is wanted, under that name.

        `wanted` is asked once for each column, so it must be the same function for every row.
        """
        names = [name for name in self._paths.matching(wanted) if name not in self.taken]
        if not names:
            return {}
        self.taken.update(names)
        self._paths.used.update(names)
        return {name.lower(): value for name, value in filled_columns(self._row, names).items()}

    def take_prefixed(self, prefix: str) -> Row:
        taken = self.take_where(_starting_with(prefix))
        return {name.removeprefix(prefix): value for name, value in taken.items()}


@cache
def _starting_with(prefix: str) -> Callable[[str], bool]:
    return lambda name: name.startswith(prefix)


@dataclass(frozen=True)
class Preset:
    to_events: Callable[[VendorRow, Mapping[str, str]], Sequence[Row]]
    signatures: tuple[tuple[str, ...], ...]
    """An input is this vendor's if it has every column of one of these."""
    needs: FieldTable
    """For `time` and `user_id`, the columns of which an input must have one."""
    options: Mapping[str, str] = field(default_factory=dict)
    respells: bool = True
    """Its vendor spells platforms, countries and versions in its own way."""
    has_changed: bool = False
    """It gives other events than in the first release, apart from such spellings."""
