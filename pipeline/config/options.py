"""Every option, declared once. The flags, Python's keywords and their references come from here."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import Field, dataclass, field, fields
from datetime import date, timedelta, tzinfo
from os import PathLike
from typing import Any

from ampfill.transforms.core.dates import ORDERS
from ampfill.transforms.destinations.registry import DESTINATIONS, ZONES
from ampfill.transforms.events.mapping.presets.registry import PRESETS
from ampfill.transforms.events.settings import MappingSource
from ampfill.transforms.read.formats.delimited.dialects import DIALECTS
from ampfill.transforms.read.formats.registry import FORMATS

RUNS = ("send", "check", "replay")
_READS = ("send", "check", "init")
_SENDS = ("send", "check")
_KEYED = (*RUNS, "verify")
_ALL = (*RUNS, "init")
ALERTING = (*RUNS, "verify")

_PATH, _TIME, _SPAN = (PathLike,), (date,), (timedelta,)

DEFAULT_OUTPUT = "ampfill-output"


def _option(
    default: Any,
    kind: type,
    help: str,
    commands: tuple[str, ...] = RUNS,
    choices: Collection[str] = (),
    **more: Any,
) -> Any:
    """Declare a flag.

    `more` may have bounds (`above`, `most`), `inherited` if a replay takes its run's value, and
    `also`, the types that its Python keyword takes besides its kind.
    """
    metadata = {"kind": kind, "help": help, "commands": commands, "choices": choices, "also": ()}
    return field(default=default, metadata=metadata | more)


@dataclass(frozen=True, kw_only=True)
class Options:
    input: tuple[str, ...] = _option(
        (),
        tuple,
        "Files, folders or globs: local, gs:// or s3://. Or one table: a Delta or Iceberg folder, "
        "iceberg://catalog/namespace.table or bq://project.dataset.table. For replay, a run's "
        "folder or the whole output folder. For suppress, files of ids.",
        (*_ALL, "suppress"),
        also=_PATH,
    )
    config: str | None = _option(
        None,
        str,
        "A YAML file of these flags, which may name several inputs. Flags given here win.",
        (*RUNS, "verify", "status", "suppress", "forget"),
        also=_PATH,
    )
    only: tuple[str, ...] = _option(
        (), tuple, "Take only these of the named inputs.", (*RUNS, "status")
    )
    query: str | None = _option(
        None, str, "SQL, or a .sql file, for --database or else BigQuery.", _READS, also=_PATH
    )
    database: str | None = _option(
        None, str, "A SQLAlchemy URL with no password, such as postgresql://user@host/db.", _READS
    )
    database_password_secret: str | None = _option(
        None, str, "The Secret Manager version that holds the database's password.", _READS
    )
    database_password_file: str | None = _option(
        None,
        str,
        "A file that holds it. By default it is in AMPFILL_DATABASE_PASSWORD.",
        _READS,
        also=_PATH,
    )
    output: str | None = _option(
        None,
        str,
        f"Folder for runs and the ledger. By default {DEFAULT_OUTPUT} or, for replay, the run's "
        "own. For init, the folder for the drafts of several tables.",
        (*_ALL, "verify", "status", "suppress", "forget", "demo"),
        also=_PATH,
    )
    mapping: str | MappingSource | None = _option(  # noqa: RUF009
        None,
        str,
        f"A YAML file, a .py file, or a preset: {', '.join(PRESETS)}. By default, columns fill "
        "the fields that they are named like.",
        also=(*_PATH, Mapping, Callable),
    )
    reason: tuple[str, ...] = _option(
        (), tuple, "Replay only dead letters with these reasons.", ("replay",)
    )

    format: str | None = _option(
        None, str, "The files' format, if detection is wrong.", _READS, FORMATS
    )
    dialect: str | None = _option(
        None, str, "How delimited text is quoted and escaped.", _READS, DIALECTS
    )
    columns: str | None = _option(
        None, str, "The column names of headerless files: a,b,c.", _READS, also=(Sequence,)
    )
    delimiter: str | None = _option(None, str, "The character between cells, or `tab`.", _READS)
    encoding: str | None = _option(None, str, "The encoding of text files, such as cp1252.", _READS)
    decimal: str | None = _option(
        None,
        str,
        "The decimal mark in delimited text. By default, comma only in files with semicolons.",
        _READS,
        ("point", "comma"),
    )
    null: tuple[str, ...] = _option(
        (), tuple, "Words that stand for no value, such as NULL.", _READS
    )
    sheet: str | None = _option(None, str, "The sheet to read, in a workbook with several.", _READS)
    limit: int | None = _option(None, int, "Read only the first so many rows.", above=0)
    cursor_column: str | None = _option(
        None, str, "A table's column that grows as rows arrive, to read only new rows.", _SENDS
    )
    lookback: str | None = _option(
        None,
        str,
        "How far behind the cursor to read again, for late rows: 90m, 6h, 3d, or a count for an "
        "integer column. By default 1h. For integers it is 10,000, or 0 in BigQuery.",
        _SENDS,
        also=(int, *_SPAN),
    )

    timezone: str = _option(
        "UTC", str, "Zone of times that name none.", inherited=True, also=(tzinfo,)
    )
    time_format: str | None = _option(
        None, str, "A strptime pattern for times, such as '%d/%m/%Y %H:%M'.", inherited=True
    )
    date_order: str | None = _option(
        None,
        str,
        "The order of dates such as 03/04/2024. By default, the one that the input's dates fit.",
        RUNS,
        ORDERS,
        inherited=True,
    )
    since: str | None = _option(
        None, str, "Keep events at or after this time.", inherited=True, also=_TIME
    )
    until: str | None = _option(
        None, str, "Keep events before this time.", inherited=True, also=_TIME
    )
    sample: str | None = _option(
        None,
        str,
        "Keep this share of devices, or else of users, such as 1%. They are always the same ones.",
        inherited=True,
    )
    min_time: str = _option(
        "1990-01-01", str, "An earlier time is a dead letter.", inherited=True, also=_TIME
    )
    max_time: str | None = _option(
        None,
        str,
        "A later time is a dead letter. By default, a day from now.",
        inherited=True,
        also=_TIME,
    )
    min_id_length: int = _option(
        5, int, "The shortest valid user or device id.", above=0, inherited=True
    )
    keep_scientific_ids: bool = _option(
        False,
        bool,
        "Take ids like 1.23E+15, which are otherwise refused.",
        (*RUNS, "suppress"),
        inherited=True,
    )
    skip_user_properties_sync: bool | None = _option(
        None,
        bool,
        "With true, no event changes a user's profile, and with false every event may. By default, "
        "only events of the last 48 hours do.",
        inherited=True,
    )
    accept: tuple[str, ...] = _option(
        (),
        tuple,
        "Send the events that raise these kinds of doubt as they are: KIND,KIND.",
        inherited=True,
    )
    exclude: tuple[str, ...] = _option(
        (),
        tuple,
        "Properties to leave out, whatever the mapping. `*` stands for any text.",
        inherited=True,
    )
    tracking_plan: tuple[str, ...] = _option(
        (),
        tuple,
        "The CSV files of events and of user properties that Amplitude exports as the plan.",
        inherited=True,
        also=_PATH,
    )
    max_events: int | None = _option(None, int, "Send nothing if the run has more events to send.")
    price_as_property: bool = _option(
        False,
        bool,
        "Send price and quantity as event properties, so that they book no revenue.",
        inherited=True,
    )
    page_events: tuple[str, ...] = _option(
        ("page", "page_view", "Page Viewed", "[Amplitude] Page Viewed"),
        tuple,
        "Event types that the gateway gets as page messages.",
        inherited=True,
    )

    destination: str = _option(
        "batch", str, "The API to send to.", RUNS, DESTINATIONS, inherited=True
    )
    server_zone: str = _option(
        "us", str, "The Amplitude project's zone.", _KEYED, ZONES, inherited=True
    )
    endpoint: str | None = _option(
        None,
        str,
        "The full URL, overriding the zone. Plain http is for loopback only. "
        "For verify, it is the export's.",
        _KEYED,
        inherited=True,
    )
    api_key_secret: str | None = _option(
        None, str, "The key's Secret Manager version: projects/P/secrets/S/versions/V.", _KEYED
    )
    api_key_file: str | None = _option(None, str, "A file that holds the key.", _KEYED, also=_PATH)
    secret_key_secret: str | None = _option(
        None, str, "The Secret Manager version that holds the project's secret key.", ("verify",)
    )
    secret_key_file: str | None = _option(
        None,
        str,
        "A file that holds it. By default it is in AMPLITUDE_SECRET_KEY.",
        ("verify",),
        also=_PATH,
    )
    export: str | None = _option(
        None,
        str,
        "The folder of Amplitude's S3 or GCS export, to read in place of the Export API: local, "
        "gs:// or s3://.",
        ("verify",),
        also=_PATH,
    )
    export_complete: bool = _option(
        False,
        bool,
        "Vouch that each hour with files in --export has all of them, where no marker says so.",
        ("verify",),
    )
    export_delay: str = _option(
        "3h5m",
        str,
        "How long after a run its events are sure to be in the export: seconds, or like 90m.",
        ("verify",),
    )
    repair: bool = _option(
        False, bool, "Make the next send deliver the missing events again.", ("verify",)
    )
    repair_types: tuple[str, ...] = _option(
        (),
        tuple,
        "With --repair, also the events of these types, which the export has not shown.",
        ("verify",),
    )
    remove: bool = _option(False, bool, "Take these ids off the list.", ("suppress",))
    order: str = _option(
        "auto",
        str,
        "`auto` sends events in time order if that changes the result. `time` always does, and "
        "`any` never sorts.",
        RUNS,
        ("auto", "any", "time"),
        inherited=True,
    )
    device_rate: float | None = _option(
        None,
        float,
        "Events a second for one device or user. By default, 90% of the API's limit.",
        above=0,
        inherited=True,
    )
    max_rate: float | None = _option(
        None, float, "Events a second for the whole job.", above=0, inherited=True
    )
    throttle_wait: float = _option(
        30, float, "Seconds that a throttled id waits.", above=0, also=_SPAN
    )
    retry_for: float = _option(
        900,
        float,
        "Seconds without progress before the run stops. "
        "Unless this is given, a local run stops after 8 if it has never connected.",
        above=0,
        also=_SPAN,
    )
    request_timeout: float = _option(
        60, float, "Seconds to wait for a whole reply.", above=0, most=3_600, also=_SPAN
    )
    gzip: bool = _option(
        True, bool, "Compress requests to Amplitude. Pass false if a proxy cannot read them."
    )
    batch_size: int | None = _option(
        None, int, "Events a request. By default, the API's limit.", above=0, inherited=True
    )
    concurrency: int | None = _option(
        None,
        int,
        "Requests in flight from one worker thread. By default 32, or 4 on a cluster.",
        above=0,
        most=256,
    )
    partitions: int | None = _option(
        None,
        int,
        "Groups of devices that workers share out. By default 1 for one worker, 8 for several, 64 "
        "for sorting, and 256 on a cluster.",
        above=0,
        most=65_536,
    )
    processes: int | None = _option(
        None,
        int,
        "Helper processes for parsing and mapping. By default one a core, up to 4, or none on a "
        "cluster. For verify, one a core.",
        (*RUNS, "verify"),
        most=64,
    )
    range_bytes: int | None = _option(
        None,
        int,
        "Split larger JSON Lines, Avro and Parquet files into ranges of this size. By default "
        "64,000,000 with several workers, and none with one.",
        _SENDS,
        above=0,
    )

    changed_rows: str = _option(
        "hold",
        str,
        "What becomes of a row that was sent before with other content: a dead letter, counted "
        "as already sent, or sent as another event.",
        RUNS,
        ("hold", "skip", "send"),
    )
    resend: bool = _option(False, bool, "Ignore the ledger, and send everything.")
    adopt_key: bool = _option(False, bool, "Move the ledger to a rotated key of the same project.")
    allow_mapping_change: bool = _option(
        False,
        bool,
        "Go on although what identifies an event has changed, which may duplicate events.",
    )
    deleted: bool = _option(
        False,
        bool,
        "Vouch that the run's events are deleted in Amplitude, so that they may be sent again.",
        ("forget",),
    )
    notify_url_secret: str | None = _option(
        None, str, "The Secret Manager version that holds the URL for alerts.", ALERTING
    )
    notify_url_file: str | None = _option(
        None,
        str,
        "A file that holds it. By default it is in AMPFILL_NOTIFY_URL.",
        ALERTING,
        also=_PATH,
    )
    max_age: str | None = _option(
        None,
        str,
        "Exit with 1 if an input has delivered nothing for so long, as in 26h.",
        ("status",),
    )
    json: bool = _option(False, bool, "Print JSON.", ("status", "find"))
    verbose: bool = _option(False, bool, "Show Beam's logs.", (*_ALL, "verify", "demo"))


GROUPS = {
    "Common flags": "input mapping output config only server_zone limit sample since until "
    "timezone reason remove json",
    "Answering questions": "accept exclude price_as_property skip_user_properties_sync",
    "Guards and alerts": "max_events tracking_plan notify_url_secret notify_url_file max_age",
    "Verifying": "repair repair_types export export_complete export_delay",
    "Reading files": "format dialect columns delimiter encoding decimal null sheet",
    "Reading tables": "query database database_password_secret database_password_file "
    "cursor_column lookback",
    "Making events": "time_format date_order min_time max_time min_id_length keep_scientific_ids "
    "page_events",
    "Destination and keys": "destination endpoint api_key_secret api_key_file secret_key_secret "
    "secret_key_file",
    "Order, pace and retries": "order device_rate max_rate throttle_wait retry_for "
    "request_timeout gzip batch_size concurrency",
    "Running again": "changed_rows resend adopt_key allow_mapping_change deleted",
    "Workers": "partitions processes range_bytes verbose",
}
"""How --help and the manual arrange the flags."""

OF_ONE_INPUT = frozenset(
    {"input", "query", "mapping", "format", "dialect", "columns", "delimiter", "encoding"}
    | {"database", "database_password_secret", "database_password_file", "null", "sheet"}
    | {"decimal", "limit", "cursor_column", "lookback", "timezone", "time_format", "since"}
    | {"until", "min_time", "max_time", "min_id_length", "keep_scientific_ids", "page_events"}
    | {"sample", "skip_user_properties_sync", "range_bytes", "changed_rows", "allow_mapping_change"}
    | {"accept", "exclude", "price_as_property", "date_order", "tracking_plan"}
)
"""The flags in which a run's inputs may differ."""


PATH_FLAGS = tuple(one.name for one in fields(Options) if PathLike in one.metadata["also"])


def options_of(command: str) -> list[Field[Any]]:
    """List a command's flags. `find` also takes those of `check`."""
    commands = {command, "check"} if command == "find" else {command}
    return [option for option in fields(Options) if commands & {*option.metadata["commands"]}]


def options_for_given_rows() -> list[Field[Any]]:
    """The options of `send` that are neither about reading nor about running the pipeline."""
    others = ("input", "config", "only", "limit", "verbose")
    return [o for o in options_of("send") if o in options_of("replay") and o.name not in others]
