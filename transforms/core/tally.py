"""What a run counted. Tallies merge in any order, and stay small whatever the data."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

MAX_NAMES = 5_000
OTHER_TYPES = "(other types)"
EXAMPLES_PER_REASON = 3


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)
    statuses: Counter[str] = field(default_factory=Counter)
    event_types: Counter[str] = field(default_factory=Counter)
    days: Counter[int] = field(default_factory=Counter)
    devices: Counter[str] = field(default_factory=Counter)
    users: Counter[str] = field(default_factory=Counter)
    reason_examples: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    """A few (source, message) pairs for each dead-letter reason."""
    warning_examples: dict[str, str] = field(default_factory=dict)
    names: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """Up to MAX_NAMES of each kind: columns, properties, skipped files."""
    files: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    """Paths by role. These are complete, because the ledger and the outputs rely on them."""
    time_range: tuple[int, int] | None = None
    cursor: Any = None

    def warn(self, kind: str, example: str, count: int = 1) -> None:
        self.warnings[kind] += count
        self.warning_examples.setdefault(kind, example)

    def note_names(self, kind: str, names: Iterable[str]) -> None:
        known = self.names[kind]
        if len(known) < MAX_NAMES:
            known.update(names)

    def note_times(self, first: int, last: int) -> None:
        earliest, latest = self.time_range or (first, last)
        self.time_range = (min(first, earliest), max(last, latest))

    def note_event_types(self, counts: Counter[str]) -> None:
        for name, count in counts.items():
            has_room = name in self.event_types or len(self.event_types) < MAX_NAMES
            self.event_types[name if has_room else OTHER_TYPES] += count

    def merge(self, other: "Tally") -> "Tally":
        for name in ("counts", "reasons", "warnings", "statuses", "days", "devices", "users"):
            getattr(self, name).update(getattr(other, name))
        self.devices = busiest(self.devices, MAX_NAMES)
        self.users = busiest(self.users, MAX_NAMES)
        self.note_event_types(other.event_types)
        for reason, examples in other.reason_examples.items():
            both = self.reason_examples.get(reason, []) + examples
            self.reason_examples[reason] = sorted(both)[:EXAMPLES_PER_REASON]
        for kind, example in other.warning_examples.items():
            self.warning_examples[kind] = min(example, self.warning_examples.get(kind, example))
        for kind, names in other.names.items():
            self.note_names(kind, names)
        for role, paths in other.files.items():
            self.files[role] |= paths
        if other.time_range:
            self.note_times(*other.time_range)
        if other.cursor is not None:
            self.cursor = other.cursor if self.cursor is None else max(self.cursor, other.cursor)
        return self


def busiest(counts: Counter[str], keep: int) -> Counter[str]:
    return counts if len(counts) <= keep else Counter(dict(counts.most_common(keep)))
