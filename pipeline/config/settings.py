"""From flags to the settings of the mapping and delivery stages."""

import math
import re
from dataclasses import replace
from urllib.parse import urlsplit

from pipeline.config.options import Options
from pipeline.config.runner import Runner
from transforms.core.doubts import ACCEPTABLE, OUTCOMES
from transforms.core.errors import Refused, UsageError
from transforms.core.names import fold, show, suggestion
from transforms.core.upload_hours import DAY_MS
from transforms.deliver.api_key import SECRET_VERSION, KeySource
from transforms.deliver.http import is_loopback
from transforms.deliver.scheduling.policy import Policy
from transforms.deliver.settings import DeliverySettings
from transforms.destinations.destination import ENVELOPE_BYTES, RATE_MARGIN, Destination
from transforms.destinations.table import DESTINATIONS
from transforms.events.settings import EventSettings, MappingSource
from transforms.events.values.time_formats import checked_format
from transforms.events.values.times import TimeReader, checked_zone
from transforms.runtime import storage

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
        excluded=frozenset(map(fold, options.exclude)),
        price_as_property=options.price_as_property,
    )


def accepted_kinds(options: Options) -> tuple[str, ...]:
    kinds = tuple(kind.strip() for given in options.accept for kind in given.split(","))
    for kind in kinds:
        if kind in OUTCOMES and kind not in ACCEPTABLE:
            raise UsageError(f"--accept cannot be {kind}, which stops no row. Leave it out.")
        if kind not in ACCEPTABLE:
            raise UsageError(f"--accept cannot be {show(kind)}. {suggestion(kind, ACCEPTABLE)}")
    return kinds


def _share(sample: str | None) -> float | None:
    """Only with a percent sign: 0.5 might mean one device in two, or one in two hundred."""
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


def secret_source(
    kind: type[KeySource], flag: str, variables: tuple[str, ...], options: Options
) -> KeySource:
    secret, file = (getattr(options, f"{flag[2:]}_{way}") for way in ("secret", "file"))
    if secret and file:
        raise UsageError(f"Pass {flag}_secret or {flag}_file, not both.")
    if secret and not SECRET_VERSION.fullmatch(secret):
        raise UsageError(f"{flag}_secret takes a name like projects/P/secrets/S/versions/latest.")
    return kind(variables, secret, file and storage.absolute(file), flag)


def describe_destination(service: str, endpoint: str) -> str:
    """A rehearsal's receipts must never pass for real ones. A sandbox's port does not matter."""
    return f"{service} at {'loopback' if is_loopback(endpoint) else urlsplit(endpoint).hostname}"
