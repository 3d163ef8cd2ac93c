"""Everything that one run needs, worked out from its flags before the graph is built."""

import secrets
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any
from urllib.parse import urlsplit

from pipeline.config import inputs as sources
from pipeline.config import run_record as rerun
from pipeline.config.options import DEFAULT_OUTPUT, Options
from pipeline.config.settings import delivery_settings, event_settings
from pipeline.runners.runner import Runner
from transforms.core.errors import UsageError
from transforms.deliver.api_key import load_key
from transforms.deliver.http import is_loopback
from transforms.deliver.settings import DeliverySettings, KeySource
from transforms.destinations.table import DESTINATIONS
from transforms.events.mapping.binding import Mapping
from transforms.events.mapping.loading import fingerprint, load_mapping
from transforms.events.processes import useful_processes
from transforms.events.settings import EventSettings
from transforms.ledger.history import Scope
from transforms.ledger.ledger import Ledger
from transforms.outcomes.summary import Pace, RunFacts
from transforms.read.formats.file_part import ReadSettings
from transforms.runtime import storage

_LOCAL_PARTITIONS = 8
_SORTED_PARTITIONS = 64  # Each is then small enough to sort in memory, up to 13 million events.
_CLUSTER_PARTITIONS = 256


@dataclass(frozen=True, kw_only=True)
class Job:
    facts: RunFacts
    source: sources.Source
    events: EventSettings
    delivery: DeliverySettings
    ledger: Ledger
    output: str
    processes: int
    is_in_process: bool
    record: bytes
    """The content of run.json."""


def plan_job(command: str, given: dict[str, Any], runner: Runner) -> Job:
    """Raises UsageError."""
    now = time.time()
    replayed, record = rerun.replayed_run(given) if command == "replay" else ("", None)
    options = rerun.replay_options(given, replayed, record) if record else Options(**given)
    output = storage.absolute(options.output or DEFAULT_OUTPUT)
    inputs = sources.input_paths(options)
    if runner.is_dataflow and not all(map(storage.is_remote, (output, *inputs))):
        raise UsageError(
            "Dataflow's workers cannot reach this disk. Put --input and --output on gs://."
        )

    inherits_mapping = record and options.mapping is None
    mapping_source = (
        record.mapping if record and inherits_mapping else sources.mapping_source(options.mapping)
    )
    reading = record.reading if record else sources.read_settings(options)
    partitions = options.partitions or _usual_partitions(options, runner)
    events = event_settings(options, mapping_source, int(now * 1000), partitions)
    mapping = load_mapping(events)
    delivery = delivery_settings(options, runner, partitions, sends=command != "check")
    service = DESTINATIONS[options.destination].service
    run_id = (
        f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%S.%f}"[:-3] + f"Z-{secrets.token_hex(3)}"
    )
    ledger = Ledger(
        folder=storage.join(output, "ledger"),
        run_id=run_id,
        destination=_describe_destination(service, delivery.endpoint),
        partitions=partitions,
        mapping=_mapping_fingerprint(mapping, options, reading),
        scope=_scope(mapping, options, events),
        load_key=None if command == "check" else partial(_key, delivery.key_source, service),
        is_replay=command == "replay",
        is_partial=options.limit is not None,
        resend=options.resend,
        adopt_key=options.adopt_key,
        allow_mapping_change=options.allow_mapping_change,
    )

    source: sources.Source
    if record:
        source = rerun.replay_source(options, replayed)
    elif sources.is_bigquery(options):
        if mapping.keeps_identical_rows:
            raise UsageError(
                "BigQuery rows have no position for `identical_rows: keep`. Map an insert_id."
            )
        source = sources.bigquery_source(options, runner, now, ledger.cursor)
    else:
        range_bytes = options.range_bytes or (None if runner.is_one_worker else sources.RANGE_BYTES)
        # Kept rows are told apart by their line or row number, which a range cannot know.
        source = sources.file_source(
            options, output, None if mapping.keeps_identical_rows else range_bytes
        )

    facts = RunFacts(
        run_id=run_id,
        run_dir=storage.join(output, "runs", run_id),
        command=command,
        started_ms=events.now,
        inputs=inputs or ("--query",),
        mapping=mapping_source.name or "by column name",
        destination=options.destination,
        endpoint=delivery.endpoint,
        is_ordered=events.ordered,
        for_amplitude=not events.for_gateway,
        pace=_pace(delivery),
    )
    usual_processes = useful_processes() if runner.is_one_worker else 0
    stored = rerun.record_of(command, options, mapping_source, reading)
    return Job(
        facts=facts,
        source=source,
        events=events,
        delivery=delivery,
        ledger=ledger,
        output=output,
        processes=usual_processes if options.processes is None else options.processes,
        is_in_process=runner.is_in_process,
        record=stored,
    )


def _usual_partitions(options: Options, runner: Runner) -> int:
    if not runner.is_local:
        return _CLUSTER_PARTITIONS
    return _SORTED_PARTITIONS if options.order == "time" else _LOCAL_PARTITIONS


def _key(source: KeySource, service: str) -> str:
    return load_key(source, service).value


def _describe_destination(service: str, endpoint: str) -> str:
    """A rehearsal's receipts must never pass for real ones. A sandbox's port does not matter."""
    return f"{service} at {'loopback' if is_loopback(endpoint) else urlsplit(endpoint).hostname}"


def _mapping_fingerprint(mapping: Mapping, options: Options, reading: ReadSettings) -> str:
    return fingerprint(mapping.identity(), options.timezone, options.time_format, reading)


def _scope(mapping: Mapping, options: Options, events: EventSettings) -> Scope:
    limits = (options.min_id_length, options.min_time, options.max_time, events.max_event_bytes)
    rules = fingerprint(mapping.selection(), limits, options.keep_scientific_ids)
    return Scope(rules, events.since, events.until)


def _pace(delivery: DeliverySettings) -> Pace:
    policy, destination = delivery.policy, DESTINATIONS[delivery.destination]
    return Pace(
        events_per_request=policy.max_events,
        bytes_per_request=policy.max_bytes,
        concurrency=policy.concurrency,
        id_rate=policy.id_rate,
        total_rate=policy.max_rate or destination.project_rate,
        daily_quota=destination.daily_quota,
    )
