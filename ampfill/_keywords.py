"""The keywords' types. Generated from pipeline/config/options.py by `make generate`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date, timedelta, tzinfo
from os import PathLike
from typing import Any, Protocol, TypedDict

ToEvents = Callable[..., Mapping[str, Any] | Iterable[Mapping[str, Any]] | None]


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Table = ArrowStream | Iterable[Any]


class WriteKeywords(TypedDict, total=False):
    output: str | PathLike[str] | None
    mapping: str | PathLike[str] | Mapping[str, Any] | ToEvents | None
    timezone: str | tzinfo | None
    time_format: str | None
    date_order: str | None
    since: str | date | None
    until: str | date | None
    sample: str | None
    min_time: str | date | None
    max_time: str | date | None
    min_id_length: int | None
    keep_scientific_ids: bool | None
    skip_user_properties_sync: bool | None
    accept: str | Sequence[str] | None
    exclude: str | Sequence[str] | None
    tracking_plan: str | PathLike[str] | Sequence[str | PathLike[str]] | None
    max_events: int | None
    price_as_property: bool | None
    page_events: str | Sequence[str] | None
    destination: str | None
    server_zone: str | None
    endpoint: str | None
    api_key_secret: str | None
    api_key_file: str | PathLike[str] | None
    order: str | None
    device_rate: float | None
    max_rate: float | None
    throttle_wait: float | timedelta | None
    retry_for: float | timedelta | None
    request_timeout: float | timedelta | None
    gzip: bool | None
    batch_size: int | None
    concurrency: int | None
    partitions: int | None
    processes: int | None
    changed_rows: str | None
    resend: bool | None
    adopt_key: bool | None
    allow_mapping_change: bool | None
    notify_url_secret: str | None
    notify_url_file: str | PathLike[str] | None


class RunKeywords(WriteKeywords, total=False):
    input: str | PathLike[str] | Sequence[str | PathLike[str]] | Table | None
    config: str | PathLike[str] | None
    only: str | Sequence[str] | None
    query: str | PathLike[str] | None
    database: str | None
    database_password_secret: str | None
    database_password_file: str | PathLike[str] | None
    format: str | None
    dialect: str | None
    columns: str | Sequence[str] | None
    delimiter: str | None
    encoding: str | None
    decimal: str | None
    null: str | Sequence[str] | None
    sheet: str | None
    limit: int | None
    cursor_column: str | None
    lookback: str | int | timedelta | None
    range_bytes: int | None
    verbose: bool | None
