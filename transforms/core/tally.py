"""What a run counted. Tallies merge in any order, and stay small whatever the data."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ampfill.transforms.core.dates import WrittenDate
from ampfill.transforms.core.distinct import DistinctCount
from ampfill.transforms.core.doubts import Doubt, Doubts, Notice, Question
from ampfill.transforms.core.search import Found

MAX_NAMES = 5_000
OTHER_TYPES = "(other types)"
EXAMPLES_PER_REASON = 3
SAMPLED_TYPES = 50


ReshapedType = tuple[str, bool]
"""A type that `reshape` gave to an event, and whether that event was not the first."""


class Names(set[str]):
    """A set that stops growing once it has about MAX_NAMES."""

    def note(self, names: Iterable[str]) -> None:
        if len(self) < MAX_NAMES:
            self.update(names)


@dataclass
class Tally:
    """What a stage has counted.

    In a merge, numbers and counters add up, and sets and flags join.
    """

    rows_read: int = 0
    filtered: int = 0
    suppressed: int = 0
    merged: int = 0
    """Suppressed and merged rows are both among those that were filtered."""
    fanned_out: int = 0
    delivered: int = 0
    without_receipt: int = 0
    """How many events were delivered while the ledger could not be written."""
    unconfirmed: int = 0
    """How many events were in requests that got no clear answer, and were not delivered since."""
    already_sent: int = 0
    dead_letters: int = 0
    retryable_dead_letters: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    reason_examples: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    """A few (source, message) pairs for each dead-letter reason."""
    warnings: Counter[str] = field(default_factory=Counter)
    file_warnings: set[tuple[str, str]] = field(default_factory=set)
    """Warnings that count files, as (kind, file), since several workers may find the same."""
    warning_examples: dict[str, str] = field(default_factory=dict)
    statuses: Counter[str] = field(default_factory=Counter)
    upload_hours: set[int] = field(default_factory=set)
    stop_cause: tuple[str, int] | None = None
    """The message and exit code, in case the stop marker cannot be written."""

    may_have_delivered: bool = False
    """Whether a request got no clear answer."""
    by_input: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Some of the figures above, by (the input's name, the figure's name)."""
    # The input.
    files_read: int = 0
    files_skipped: int = 0
    files_finished_before: int = 0
    skipped_files: Names = field(default_factory=Names)
    columns_seen: Names = field(default_factory=Names)
    columns_excluded: Names = field(default_factory=Names)
    columns_used: Names = field(default_factory=Names)
    columns_by_input: set[tuple[str, str]] = field(default_factory=set)
    paths_wanted: Names = field(default_factory=Names)
    paths_found: Names = field(default_factory=Names)
    properties_wanted: Names = field(default_factory=Names)
    properties_seen: Names = field(default_factory=Names)
    """What a mapping's `only` and `rename` name, and the properties that they chose from."""
    cursor: int | None = None
    highest: dict[tuple[str, str], int] = field(default_factory=dict)
    """Each input's `cursor` and `newest_event`, and the run's `dropped_until`."""

    # The valid events.
    event_types: Counter[str] = field(default_factory=Counter)
    reshaped_types: set[tuple[str, ReshapedType]] = field(default_factory=set)
    """What each input's `reshape` has given."""
    days: Counter[int] = field(default_factory=Counter)
    time_range: tuple[int, int] | None = None
    properties: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    """How many events have each (object's field, property's name, property's type)."""
    samples: dict[str, tuple[str, str, str, list[str]]] = field(default_factory=dict)
    """For each event type: a row's place, the row and its event as JSON, and digests of its ids."""
    personal_fields: Names = field(default_factory=Names)
    """The fields and properties that hold email addresses."""
    taken_as_utc: int = 0
    dates: Counter[WrittenDate] = field(default_factory=Counter)
    """How many rows have each kind of date whose order is in doubt, whether or not it was read."""
    appending: int = 0
    currencies: Names = field(default_factory=Names)
    types_with_revenue: Names = field(default_factory=Names)
    doubted: Counter[Doubt] = field(default_factory=Counter)
    sure_subjects: set[str] = field(default_factory=set)
    """The properties that are in doubt however few of their values are, as a password is."""
    profiles: Counter[str] = field(default_factory=Counter)
    """How many profiles are `new`, `changed` and `unchanged`."""
    # The events that would be sent.
    waiting: Counter[tuple[str, Doubts]] = field(default_factory=Counter)
    """How many events wait, by their input and all of their doubts."""
    doubt_examples: dict[Doubt, str] = field(default_factory=dict)
    waiting_days: Counter[tuple[str, int]] = field(default_factory=Counter)
    """How many events wait, by their input and their day."""
    waiting_names: dict[str, Names] = field(default_factory=dict)
    """The event types and property names of the waiting events, by field."""
    profile_changes: int = 0
    property_updates: Counter[str] = field(default_factory=Counter)
    """How many updates of their properties each user has, for users who have many."""
    shared_devices: int = 0
    """How many devices have both anonymous events and several users."""
    ids_in_both_roles: int = 0
    """How many unmarked ids are a user in some events, and a device in others."""
    resent: Counter[str] = field(default_factory=Counter)
    """How many events the destination would drop as repeats, by their kind of doubt."""

    # The verdict.
    questions: list[Question] = field(default_factory=list)
    is_released: bool = False

    # The events that were delivered.
    billed_events: int = 0
    tracked_users: DistinctCount = field(default_factory=DistinctCount)
    anonymous_devices: int = 0
    """The devices on which nobody signed in, each of which is one more tracked user."""
    delivered_days: Counter[tuple[str, int]] = field(default_factory=Counter)
    revenue_micros: Counter[tuple[int, int, int]] = field(default_factory=Counter)
    """Millionths, by the `name_code` of their currency and type, and by their month since 1970."""

    # What only `check` learns.
    devices: Counter[str] = field(default_factory=Counter)
    users: Counter[str] = field(default_factory=Counter)
    event_bytes: int = 0
    ids_are_estimated: bool = False

    # What only `find` learns.
    found: list[Found] = field(default_factory=list)
    rows_not_shown: int = 0
    unsearched: int = 0

    # These are complete, because the ledger and the outputs rely on them.
    files_with_events: Counter[str] = field(default_factory=Counter)
    by_file: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Each file's events that are `good`, and so no dead letters, and those that were `known`."""
    rows_in_other_files: Counter[str] = field(default_factory=Counter)
    """For each file, how many of its rows another file of the run has too."""
    files_with_held_rows: set[str] = field(default_factory=set)
    files_with_undecoded_rows: set[str] = field(default_factory=set)
    files_to_retry: set[str] = field(default_factory=set)
    staged_files: set[tuple[str, str]] = field(default_factory=set)
    """The output files, each as (the folder that it belongs in, its path for now)."""

    def warn(self, kind: str, example: str, count: int = 1) -> None:
        self.warnings[kind] += count
        self.warning_examples.setdefault(kind, example)

    def note(self, notice: Notice) -> None:
        self.warn(notice.kind, notice.message, int(notice.file is None))
        if notice.file is not None:
            self.file_warnings.add((notice.kind, notice.file))

    def note_filtered(self, input_name: str, count: int) -> None:
        """Count filtered rows under their input, for a stage that works on all inputs."""
        self.filtered += count
        self.by_input[input_name, "filtered"] += count

    def note_merged(self, input_name: str, kind: str, example: str, count: int) -> None:
        self.note_filtered(input_name, count)
        self.merged += count
        self.by_input[input_name, "merged"] += count
        self.warn(kind, example, count)

    def note_delivered(self, by_input: Counter[str]) -> None:
        self.delivered += by_input.total()
        self.by_input.update({(name, "delivered"): count for name, count in by_input.items()})

    def note_skipped(self, path: str) -> None:
        self.files_skipped += 1
        self.skipped_files.note([path])

    def note_times(self, first: int, last: int) -> None:
        earliest, latest = self.time_range or (first, last)
        self.time_range = (min(first, earliest), max(last, latest))

    def note_cursor(self, position: int | None) -> None:
        if position is not None:
            self.cursor = position if self.cursor is None else max(self.cursor, position)

    def note_event_types(self, counts: Counter[str]) -> None:
        for name, count in counts.items():
            has_room = name in self.event_types or len(self.event_types) < MAX_NAMES
            self.event_types[name if has_room else OTHER_TYPES] += count

    def note_reshaped(self, input_name: str, types: Iterable[ReshapedType]) -> None:
        if len(self.reshaped_types) < MAX_NAMES:
            self.reshaped_types.update((input_name, one) for one in types)

    def reshaped_by(self, input_name: str) -> set[ReshapedType]:
        return {one for owner, one in self.reshaped_types if owner == input_name}

    def note_properties(self, counts: Mapping[tuple[str, str, str], int]) -> None:
        has_room = len(self.properties) < 2 * MAX_NAMES
        for key, count in counts.items():
            if has_room or key in self.properties:
                self.properties[key] += count

    def of_input(self, name: str) -> "Tally":
        """Return a copy that also lists its figures under this input's name."""
        tally = Tally().merge(self)
        for figure in ("rows_read", "filtered", "fanned_out", "already_sent"):
            tally.by_input[name, figure] += getattr(self, figure)
        tally.columns_by_input = {(name, column) for column in self.columns_seen}
        tally.by_input[name, "not_utf8"] += self.warnings["not_utf8"]
        tally.dates = Counter({date._replace(input=name): n for date, n in self.dates.items()})
        if self.cursor is not None:
            tally.highest[name, "cursor"] = self.cursor
        if self.time_range:
            tally.highest[name, "newest_event"] = self.time_range[1]
        return tally

    def merge(self, other: "Tally") -> "Tally":
        for name, theirs in vars(other).items():
            if theirs and name not in ("cursor", "event_types", "properties"):
                self._add(name, theirs)
        self.devices = busiest(self.devices, MAX_NAMES)
        self.property_updates = busiest(self.property_updates, MAX_NAMES)
        self.users = busiest(self.users, MAX_NAMES)
        self.note_event_types(other.event_types)
        self.note_properties(other.properties)
        for name, sample in other.samples.items():
            if name in self.samples or len(self.samples) < SAMPLED_TYPES:
                self.samples[name] = min(sample, self.samples.get(name, sample))
        self.note_cursor(other.cursor)
        self.stop_cause = self.stop_cause or other.stop_cause
        if other.time_range:
            self.note_times(*other.time_range)
        for reason, examples in other.reason_examples.items():
            both = self.reason_examples.get(reason, []) + examples
            self.reason_examples[reason] = sorted(both)[:EXAMPLES_PER_REASON]
        for figure, value in other.highest.items():
            self.highest[figure] = max(value, self.highest.get(figure, value))
        for doubt, example in other.doubt_examples.items():
            self.doubt_examples[doubt] = min(example, self.doubt_examples.get(doubt, example))
        for block, names in other.waiting_names.items():
            self.waiting_names.setdefault(block, Names()).note(names)
        self.found += other.found
        self.questions = self.questions or other.questions
        for kind, example in other.warning_examples.items():
            self.warning_examples[kind] = min(example, self.warning_examples.get(kind, example))
        return self

    def _add(self, name: str, theirs: object) -> None:
        ours = getattr(self, name)
        if isinstance(theirs, bool):
            setattr(self, name, True)
        elif isinstance(theirs, int):
            setattr(self, name, ours + theirs)
        elif isinstance(theirs, Names):
            ours.note(theirs)
        elif isinstance(theirs, Counter | set | DistinctCount):
            ours.update(theirs)


def total_of(tallies: Iterable[Tally]) -> Tally:
    total = Tally()
    for tally in tallies:
        total.merge(tally)
    return total


def days_of(input_name: str, counts: Counter[tuple[str, int]]) -> dict[int, int]:
    return {day: count for (name, day), count in counts.items() if name == input_name}


def busiest(counts: Counter[str], keep: int) -> Counter[str]:
    return counts if len(counts) <= keep else Counter(dict(counts.most_common(keep)))
