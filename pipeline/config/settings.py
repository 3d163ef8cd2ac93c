"""From flags to the settings of the reading, mapping and delivery stages."""

import codecs
import math
import re
from dataclasses import replace
from functools import partial
from urllib.parse import urlsplit

from ampfill.pipeline.config.flags import comma_separated
from ampfill.pipeline.config.options import Options
from ampfill.pipeline.config.runner import Runner
from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.doubts import ACCEPTABLE, OUTCOMES, OVER_MAX_EVENTS
from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.names import NamePatterns, show, suggestion
from ampfill.transforms.deliver.http import is_loopback
from ampfill.transforms.deliver.scheduling.request import Policy
from ampfill.transforms.deliver.settings import (
    SECRET_VERSION,
    DeliverySettings,
    KeySource,
    PasswordSource,
)
from ampfill.transforms.destinations.destination import ENVELOPE_BYTES, RATE_MARGIN, Destination
from ampfill.transforms.destinations.registry import DESTINATIONS
from ampfill.transforms.events.settings import EventSettings, MappingSource
from ampfill.transforms.events.values.times import (
    TimeReader,
    checked_format,
    checked_zone,
    cursor_seconds,
)
from ampfill.transforms.ledger.folder import ledger_in
from ampfill.transforms.read.formats.file_part import ReadSettings
from ampfill.transforms.read.input import InputRequest
from ampfill.transforms.read.registry import checked_scheme
from ampfill.transforms.read.sql.connection import PASSWORD_VARIABLE
from ampfill.transforms.read.streams.stream import known_encoding
from ampfill.transforms.runtime import storage

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3_600, "d": 86_400}
_RANGE_BYTES = 64_000_000
_MAX_TEXT_FILE_BYTES = 1_000_000


def input_paths(options: Options) -> tuple[str, ...]:
    """List the input's paths. Commas may join them, as a template takes each parameter once."""
    paths = [path for given in options.input for path in re.split(r",\s*(?=(?:gs|s3)://)", given)]
    if options.database and (paths or not options.query):
        raise UsageError("--database needs --query, with SQL or a .sql file, and no --input.")
    if not all(paths) or bool(paths) == bool(options.query):
        raise UsageError("Say what to read, with either --input PATHS or --query SQL.")
    for path in paths:
        checked_scheme(path)
    return tuple(map(storage.absolute, paths))


def read_settings(options: Options, mapping: MappingSource | None = None) -> ReadSettings:
    delimiter = {"tab": "\t", r"\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if delimiter and re.fullmatch(r"\\([0-3][0-7]{2}|x[\da-fA-F]{2}|u[\da-fA-F]{4})", delimiter):
        delimiter = delimiter.encode().decode("unicode_escape")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\\\r\n'):
        raise UsageError("--delimiter takes one character, `tab`, or an escape such as \\001.")
    if options.encoding:
        try:
            "a".encode(options.encoding)
            codecs.getincrementaldecoder(options.encoding)
        except LookupError:
            raise UsageError(
                f"--encoding {show(options.encoding)} is unknown. Try cp1252."
            ) from None
    columns = tuple(map(str.strip, options.columns.split(","))) if options.columns else ()
    return ReadSettings(
        options.format,
        options.dialect,
        columns,
        delimiter,
        options.encoding,
        options.decimal,
        options.null,
        options.sheet,
        keeps_wrapper=bool(mapping and mapping.kind in ("python", "function") and not mapping.base),
    )


def input_request(
    options: Options, output: str, runner: Runner, address: str | None = None
) -> InputRequest:
    """Describe what to read. An `address` names rows that come from neither flag."""
    query = options.query
    own = [storage.join(output, "runs"), ledger_in(output)]
    own += filter(None, (options.api_key_file, options.config, options.database_password_file))
    own += filter(None, (options.notify_url_file, *options.tracking_plan))
    return InputRequest(
        paths=(address,) if address else input_paths(options),
        beam_options=runner.options,
        query=read_text(query, "--query") if query and query.lower().endswith(".sql") else query,
        database=options.database,
        password=secret_source(
            PasswordSource, "--database_password", (PASSWORD_VARIABLE,), options
        ),
        settings=read_settings(options),
        limit=options.limit,
        cursor_column=options.cursor_column,
        read_time=partial(cursor_seconds, options.time_format),
        lookback=options.lookback,
        own_paths=tuple(map(storage.absolute, own)),
        range_bytes=options.range_bytes or (None if runner.is_one_worker else _RANGE_BYTES),
    )


def read_text(path: str, flag: str) -> str:
    try:
        data = storage.read(storage.absolute(path), size=_MAX_TEXT_FILE_BYTES + 1)
    except Exception as error:
        raise UsageError(f"Cannot read {flag} {path}: {storage.explain(error)}.") from None
    if len(data) > _MAX_TEXT_FILE_BYTES:
        raise UsageError(
            f"{flag} {path} is over {_MAX_TEXT_FILE_BYTES:,} bytes. Is it the right file?"
        )
    try:
        return data.decode(known_encoding(data, None) or "utf-8").removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise UsageError(f"{flag} {path} is not UTF-8 text. Save it as UTF-8.") from None


_LOCAL_CONCURRENCY = 32
_CLUSTER_CONCURRENCY = 4
_ONLY_SENDERS_BYTES = 110_000_000
"""A run's only worker may have more events in flight, as its helpers have ended by then."""
_SHORTEST_TIMEOUT_SECONDS = 5
_FIRST_CONTACT_SECONDS = 8


def destination_of(options: Options) -> Destination:
    return replace(
        DESTINATIONS[options.destination],
        min_id_length=options.min_id_length,
        page_events=options.page_events,
    )


def event_settings(options: Options, mapping: MappingSource, now: int) -> EventSettings:
    times = TimeReader(checked_zone(options.timezone))

    def moment(flag: str) -> int | None:
        given = getattr(options, flag)
        if given is None:
            return None
        try:
            # As epoch seconds, a year or a date without hyphens would fall in 1970.
            if not (given.isdecimal() and len(given) < 9):
                return times.millis(given)
        except Refused:
            pass
        raise UsageError(
            f"--{flag} cannot be {show(given)}. Write it like 2024-03-01 or 2024-03-01T12:00:00Z."
        )

    since, until, max_time = moment("since"), moment("until"), moment("max_time")
    if since is not None and until is not None and since >= until:
        raise UsageError("--since must be before --until, or no event would be kept.")
    return EventSettings(
        now=now,
        mapping=mapping,
        timezone=options.timezone,
        time_format=options.time_format and checked_format(options.time_format),
        since=since,
        until=until,
        sample=_share(options.sample),
        min_time=moment("min_time") or 0,
        max_time=now + DAY_MS if max_time is None else max_time,
        destination=destination_of(options),
        keep_scientific_ids=options.keep_scientific_ids,
        skip_user_properties_sync=options.skip_user_properties_sync,
        forces_time_order=options.order == "time",
        accepted=frozenset(accepted_kinds(options)),
        excluded=NamePatterns(options.exclude),
        price_as_property=options.price_as_property,
    )


def accepted_kinds(options: Options) -> tuple[str, ...]:
    kinds = comma_separated(options.accept)
    for kind in kinds:
        if kind == OVER_MAX_EVENTS:
            raise UsageError(f"--accept cannot be {kind}. Pass a higher --max_events.")
        if kind in OUTCOMES and kind not in ACCEPTABLE:
            raise UsageError(f"--accept cannot be {kind}, which stops no row. Leave it out.")
        if kind not in ACCEPTABLE:
            raise UsageError(f"--accept cannot be {show(kind)}. {suggestion(kind, ACCEPTABLE)}")
    return kinds


def seconds_in(duration: str, flag: str) -> float:
    parts = re.findall(r"(\d{1,9}(?:\.\d+)?)\s*([smhd]?)\s*|(.)", duration.strip())
    if not parts or any(other for *_, other in parts):
        raise UsageError(f"{flag} cannot be {show(duration)}. Write it like 600, 90m or 3h.")
    return sum(float(number) * _SECONDS[unit] for number, unit, _ in parts)


def _share(sample: str | None) -> float | None:
    """Parse --sample, which needs a percent sign, as 0.5 might mean a half or one in 200."""
    if sample is None:
        return None
    written = re.fullmatch(r"\s*(\d{0,3}(?:\.\d{1,9})?)\s*%\s*", sample, re.ASCII)
    percent = float(written[1] or 0) if written else 0
    if not 0 < percent <= 100:
        raise UsageError(
            f"--sample cannot be {show(sample)}. Write a share above 0% and up to 100%, like 1% or "
            "0.5%."
        )
    return percent / 100 if percent < 100 else None


def delivery_settings(options: Options, runner: Runner, sends: bool) -> DeliverySettings:
    destination = destination_of(options)
    limits = destination.limits
    if (options.batch_size or 0) > limits.max_events:
        raise UsageError(
            f"--batch_size is {limits.max_events:,} at most for {options.destination}."
        )
    usual_concurrency = _LOCAL_CONCURRENCY if runner.is_local else _CLUSTER_CONCURRENCY
    is_attended = runner.is_local and options.retry_for == Options.retry_for
    policy = Policy(
        max_events=options.batch_size or limits.max_events,
        max_bytes=limits.max_bytes - ENVELOPE_BYTES,
        concurrency=options.concurrency or usual_concurrency,
        id_rate=options.device_rate or (limits.id_rate and limits.id_rate * RATE_MARGIN),
        max_rate=options.max_rate,
        throttle_wait=options.throttle_wait,
        retry_for=options.retry_for,
        memory_bytes=_ONLY_SENDERS_BYTES if runner.is_one_worker else Policy.memory_bytes,
        first_contact=_FIRST_CONTACT_SECONDS if is_attended else math.inf,
    )
    return DeliverySettings(
        destination=destination,
        endpoint=endpoint_of(options, sends),
        policy=policy,
        key_source=_key_source(options, runner) if sends else KeySource(()),
        request_timeout=min(
            options.request_timeout, max(options.retry_for, _SHORTEST_TIMEOUT_SECONDS)
        ),
        gzip=options.gzip,
        has_several_processes=not runner.is_in_process,
    )


def endpoint_of(options: Options, sends: bool = True) -> str:
    url = options.endpoint
    if url is None:
        url = DESTINATIONS[options.destination].urls.get(options.server_zone, "")
        if sends and not url:
            raise UsageError(f"--destination {options.destination} needs --endpoint, its full URL.")
        return url
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or not url.isprintable() or " " in url or "\\" in url:
        raise UsageError("--endpoint takes a full URL, such as https://host/batch.")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise UsageError("--endpoint is stored with the run, so it cannot hold a login or a query.")
    if parts.scheme == "http" and not is_loopback(url):
        raise UsageError(
            "--endpoint must be https, as the key goes to it. Plain http is for loopback."
        )
    return url


def _key_source(options: Options, runner: Runner) -> KeySource:
    variables = DESTINATIONS[options.destination].key_variables
    source = secret_source(KeySource, "--api_key", variables, options)
    if runner.is_dataflow and not (source.secret_version or storage.is_remote(source.file or "")):
        raise UsageError(
            "Remote workers have neither this machine's environment nor its files. Put the key in "
            "Secret Manager, and pass --api_key_secret."
        )
    return source


def notify_url_source(options: Options) -> KeySource:
    return secret_source(PasswordSource, "--notify_url", ("AMPFILL_NOTIFY_URL",), options)


def secret_source(
    kind: type[KeySource], flag: str, variables: tuple[str, ...], options: Options
) -> KeySource:
    secret, file = (getattr(options, f"{flag[2:]}_{way}") for way in ("secret", "file"))
    if secret and file:
        raise UsageError(f"Pass {flag}_secret or {flag}_file, not both.")
    if file and re.search("https?:/", file):
        raise UsageError(f"{flag}_file takes the path of a file that holds it, and not a URL.")
    if secret and not SECRET_VERSION.fullmatch(secret):
        raise UsageError(f"{flag}_secret takes a name like projects/P/secrets/S/versions/latest.")
    return kind(variables, secret, file and storage.absolute(file), flag)


def describe_destination(service: str, endpoint: str) -> str:
    """Name the destination for the ledger.

    A rehearsal's receipts must never pass for real ones. A sandbox's port does not matter.
    """
    return f"{service} at {'loopback' if is_loopback(endpoint) else urlsplit(endpoint).hostname}"
