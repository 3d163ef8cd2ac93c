"""Everything that decides which event a row becomes."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from transforms.core.fields import PLACEHOLDER_IDS
from transforms.destinations.destination import Destination
from transforms.events.values.times import TimeReader

_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?")


@dataclass(frozen=True)
class MappingSource:
    """A mapping as text, so that it travels to workers inside the job."""

    kind: Literal["automatic", "preset", "yaml", "python", "function"] = "automatic"
    name: str = ""
    text: str = ""
    path: str = ""
    """The absolute path of a file."""

    def stored(self) -> "MappingSource":
        return MappingSource(self.kind, self.name, self.text, self.path)


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How rows are read, where no flag or mapping has a say."""

    placeholder_ids: frozenset[str] = PLACEHOLDER_IDS
    time_reader: type[TimeReader] = TimeReader
    drops_index_columns: bool = True
    skipped_steps: frozenset[object] = frozenset()
    """Of presets."""

    def is_data(self, name: str, names: tuple[str, ...]) -> bool:
        """False for a data frame's index, which says only where a row stood."""
        # A first column with no name is read as column_1.
        is_unnamed = names[:1] == (name,) == ("column_1",) and "column_2" not in names
        return not (self.drops_index_columns and (is_unnamed or _INDEX.fullmatch(name)))


@dataclass(frozen=True, kw_only=True)
class EventSettings:
    """Times are in epoch milliseconds."""

    now: int
    min_time: int
    max_time: int
    destination: Destination
    mapping: MappingSource = MappingSource()
    timezone: str = "UTC"
    time_format: str | None = None
    since: int | None = None
    until: int | None = None
    sample: float | None = None
    """The share of devices that is kept."""
    keep_scientific_ids: bool = False
    skip_user_properties_sync: bool | None = None
    """With None, only old events skip it."""
    forces_time_order: bool = False
    accepted: frozenset[str] = frozenset()
    """The kinds of doubt whose events go as they are."""
    excluded: frozenset[str] = frozenset()
    """The folded names of the properties that --exclude keeps back."""
    price_as_property: bool = False
    input_name: str = ""
    conventions: Conventions = Conventions()
    earlier_columns: tuple[str, ...] = ()
    """For profiles, the columns that earlier runs saw."""

    def for_any_time(self) -> "EventSettings":
        """A profile has no time of its own to filter by."""
        return replace(self, since=None, until=None, min_time=0, max_time=self.now)
