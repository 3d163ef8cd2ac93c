"""summary.json, as it is stored: what a run did."""

import msgspec

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.doubts import Question
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import SUMMARY_FILE

FORMAT_VERSION = 1
FILE_NAME = SUMMARY_FILE
EXIT_DEAD_LETTERS = 3


class Example(msgspec.Struct):
    source: str
    message: str


class TimeRange(msgspec.Struct):
    first: str
    last: str


class Files(msgspec.Struct):
    read: int
    finished_before: int
    skipped: int
    skipped_examples: list[str]


class DataProfile(msgspec.Struct):
    busiest_devices: dict[str, int]
    busiest_users: dict[str, int]
    estimated_seconds: int
    limited_by: str
    estimates: list[str]
    """The figures in this summary that are not exact."""
    estimated_rows: int | None = None
    """The rows of the whole input, if --limit cut it short. The seconds are then for them all."""


class Sample(msgspec.Struct):
    source: str
    row: str
    event: str
    id_digests: list[str] = []


class Property(msgspec.Struct):
    types: list[str]
    events: int


class InputCounts(msgspec.Struct):
    rows_read: int = 0
    filtered: int = 0
    fanned_out: int = 0
    delivered: int = 0
    already_sent: int = 0
    dead_letters: int = 0
    merged: int = 0


class ProfileCounts(msgspec.Struct):
    new: int
    changed: int
    unchanged: int


class UnshownType(msgspec.Struct):
    events: int
    """How many events are absent, of this type or of the types that share its code."""
    repaired: int
    shares_code_with: list[str]


class VerifiedDay(msgspec.Struct, kw_only=True):
    found: int
    duplicated: int
    """How many of the events that were found are there more than once."""
    missing: int
    too_early: int
    not_shown: int
    """The absent events that the export might not show in any case."""
    unverified: int = 0


class Verification(VerifiedDay, kw_only=True):
    repaired: int
    unverified_hours: dict[str, str] = {}
    """Why each of these upload hours was not read whole."""
    types_not_shown: dict[str, UnshownType] = {}
    by_day: dict[str, VerifiedDay]


class Summary(msgspec.Struct, kw_only=True):
    """What a run did. Its attributes are the keys of summary.json.

    rows_read - filtered + fanned_out == delivered + already_sent + dead_letters + unsent
    """

    format_version: int
    run_id: str
    command: str
    status: str
    exit_code: int
    stop_reason: str | None
    questions: list[Question] = []
    """The run's questions. If there are any, nothing was sent."""
    rows_read: int
    filtered: int
    suppressed: int = 0
    """How many of the filtered rows have a suppressed id."""
    merged: int = 0
    """How many of the filtered rows repeat another row."""
    fanned_out: int
    delivered: int
    delivered_without_receipt: int = 0
    may_have_arrived: int = 0
    """How many of the events that were not delivered were in requests with no clear answer."""
    already_sent: int
    dead_letters: int
    retryable_dead_letters: int
    unsent: int
    by_input: dict[str, InputCounts] = {}
    """The counts of each input, if the inputs have names."""
    profiles: ProfileCounts | None = None
    """The counts of users and groups, if the run synced any."""
    verify: Verification | None = None
    billed_events: int | None = None
    """The delivered events, less identifies and profiles. None if there is no such bill."""
    tracked_users: int | None = None
    """The users of those events, and the devices on which nobody signed in."""
    revenue: dict[str, float] = {}
    """What the delivered events book, by currency."""
    revenue_by_type: dict[str, dict[str, float]] = {}
    revenue_by_month: dict[str, dict[str, float]] = {}
    """The same by the events' own month, in UTC."""
    dead_letters_by_reason: dict[str, int]
    warnings_by_kind: dict[str, int]
    requests_by_status: dict[str, int]
    upload_hours: list[str] | None = None
    """The hours in which its requests may have been ingested, or None if they were not recorded."""
    time_range: TimeRange | None
    files: Files
    unused_columns: list[str]
    started_at: str
    seconds: float
    inputs: list[str]
    mapping: str
    destination: str
    endpoint: str
    dead_letter_examples: dict[str, list[Example]]
    warning_examples: dict[str, str]
    profile: DataProfile | None
    events_by_type: dict[str, int]
    events_by_day: dict[str, int]
    times_taken_as_utc: int = 0
    excluded_columns: list[str] = []
    properties: dict[str, dict[str, Property]] = {}
    """The properties that the events have, by their object's field and then by name."""
    samples: dict[str, Sample] = {}


def read_summary(run_dir: str) -> Summary:
    """Read a run's summary, whichever release wrote it. Raises OSError."""
    return msgspec.convert(jsontext.loads(storage.read(storage.join(run_dir, FILE_NAME))), Summary)


def write_summary(run_dir: str, summary: Summary) -> None:
    text = jsontext.indented(msgspec.to_builtins(summary))
    storage.write(storage.join(run_dir, FILE_NAME), text, "application/json")
