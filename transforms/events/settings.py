"""Everything that decides which event a row becomes."""

from dataclasses import dataclass, replace
from typing import Literal

from transforms.destinations.destination import Destination


@dataclass(frozen=True)
class MappingSource:
    """A mapping as text, so that it travels to workers inside the job."""

    kind: Literal["automatic", "preset", "yaml", "python"] = "automatic"
    name: str = ""
    text: str = ""
    path: str = ""
    """The absolute path of a file."""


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
    keep_scientific_ids: bool = False
    skip_user_properties_sync: bool = False
    ordered: bool = False
    partitions: int = 1
    packs_by_receipt: bool = False
    """For a run that groups events before the ledger sees them."""
    input_name: str = ""
    first_release_days: range = range(0)
    """The days on which the ledger may have receipts of version 1."""
    as_first_release: bool = False
    """Leaves later corrections out, to find what that release sent for a row."""
    former_columns: tuple[str, ...] = ()
    """For profiles, the columns that earlier runs saw."""

    def for_any_time(self) -> "EventSettings":
        """A profile has no time of its own to filter by."""
        return replace(self, since=None, until=None, min_time=0, max_time=self.now)
