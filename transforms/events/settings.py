"""Everything that decides which event a row becomes."""

from dataclasses import dataclass, replace
from typing import Literal

import yaml

from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.doubts import Answer
from ampfill.transforms.core.names import NO_NAMES, NamePatterns
from ampfill.transforms.core.tally import ReshapedType
from ampfill.transforms.core.tracking_plan import TrackingPlan
from ampfill.transforms.destinations.destination import Destination


@dataclass(frozen=True)
class MappingSource:
    """A mapping as text, so that it travels to workers inside the job."""

    kind: Literal["automatic", "preset", "yaml", "python", "function"] = "automatic"
    name: str = ""
    text: str = ""
    path: str = ""
    """The absolute path of the mapping's file, if it has one."""
    base: "MappingSource | None" = None
    """The preset or the YAML that a Python mapping extends, with the settings that it adds."""
    modules: tuple[tuple[str, str], ...] = ()
    """The path and the text of each module beside a Python file that the file imports."""

    @property
    def folder(self) -> str:
        """The folder of the mapping's file with its last slash, or nothing if it has no file."""
        return self.path[: self.path.rfind("/") + 1]

    def files(self) -> list[str]:
        """List the paths of all the files that make up the mapping."""
        paths = [self.path, *(self.folder + path for path, _ in self.modules)]
        return [*filter(None, paths), *(self.base.files() if self.base else ())]

    def stored(self) -> "MappingSource":
        """Return what a run stores. The modules are left out, as one may hold a password."""
        return MappingSource(self.kind, self.name, self.text, self.path, self.base)

    def answer(self, meaning: str, setting: str, value: str, replaces: bool = False) -> Answer:
        """Make the answer that gives this mapping a setting, whose value is written in YAML."""
        if self.kind == "preset":
            meaning += ", save this as mapping.yaml and give that as the mapping"
            return Answer(meaning, f"{{extends: {self.name}, {setting}: {value}}}")
        meaning += f", add this line to {self.name}" + f", in place of its `{setting}`" * replaces
        if self.kind == "yaml":
            return Answer(meaning, f"{setting}: {value}")
        owner = f"{self.name.split()[-1]}." * (self.kind == "function")
        return Answer(meaning, f"{owner}{setting} = {yaml.load(value, yaml.BaseLoader)!r}")


@dataclass(frozen=True, kw_only=True)
class EventSettings:
    """All that decides which events rows become. Times are in epoch milliseconds."""

    now: int
    min_time: int
    max_time: int
    destination: Destination
    mapping: MappingSource = MappingSource()
    timezone: str = "UTC"
    time_format: str | None = None
    date_order: str | None = None
    """The order of dates such as 03/04/2024, from the flag, the ledger or the input itself."""
    since: int | None = None
    until: int | None = None
    sample: float | None = None
    """The share of devices that is kept."""
    keep_scientific_ids: bool = False
    skip_user_properties_sync: bool | None = None
    """The flag's value. With None, only old events skip the sync."""
    forces_time_order: bool = False
    accepted: frozenset[str] = frozenset()
    """The kinds of doubt whose events go as they are."""
    excluded: NamePatterns = NO_NAMES
    """The properties that --exclude keeps back."""
    price_as_property: bool = False
    plan: TrackingPlan | None = None
    sought: str | None = None
    """The value that `find` looks for."""
    input_name: str = ""
    earlier_columns: tuple[str, ...] = ()
    """The columns that earlier runs saw in a table of profiles."""
    earlier_types: frozenset[ReshapedType] = frozenset()
    """What `reshape` gave in earlier runs, if its code has changed since."""
    newest_sent: int = 0
    """The time of the newest event that earlier runs sent from this input."""

    @property
    def takes_1970(self) -> bool:
        """Whether a time on the epoch's first day is plausible."""
        return self.min_time < DAY_MS

    def for_any_time(self) -> "EventSettings":
        """Return these settings without limits of time, as a profile has no time of its own."""
        return replace(self, since=None, until=None, min_time=0, max_time=self.now)
