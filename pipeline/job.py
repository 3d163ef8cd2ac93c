"""Everything that one run needs, worked out from its flags before the graph is built."""

import secrets
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from urllib.parse import urlsplit

from pipeline.config.fingerprints import fingerprints_of
from pipeline.config.inputs import input_paths, input_request
from pipeline.config.options import DEFAULT_OUTPUT, Options
from pipeline.config.run_record import record_of
from pipeline.config.runner import Runner
from pipeline.config.settings import delivery_settings, event_settings
from transforms.batch.transform import Batching
from transforms.core.errors import UsageError
from transforms.deliver.http import is_loopback
from transforms.deliver.settings import DeliverySettings
from transforms.events.mapping.loading import load_mapping
from transforms.events.processes import useful_processes
from transforms.events.settings import EventSettings, MappingSource
from transforms.ledger.ledger import Ledger
from transforms.outcomes.summary import Pace, RunFacts
from transforms.read.formats.file_part import ReadSettings
from transforms.read.input import Input
from transforms.read.table import open_input
from transforms.runtime import storage
from transforms.runtime.context import RunContext, run_context

_LOCAL_PARTITIONS = 8
_SORTED_PARTITIONS = 64  # Each is then small enough to sort in memory, up to 13 million events.
_CLUSTER_PARTITIONS = 256


@dataclass(frozen=True)
class Order:
    """What a command asks of a run."""

    options: Options
    mapping: MappingSource
    reading: ReadSettings
    letters: Input | None = None
    """For a replay, the dead letters to read in place of --input."""


@dataclass(frozen=True, kw_only=True)
class Job:
    run: RunContext
    facts: RunFacts
    source: Input
    events: EventSettings
    batching: Batching
    delivery: DeliverySettings
    ledger: Ledger
    output: str
    processes: int
    reviews_mapping: bool
    record: bytes
    """The content of run.json."""


def plan_job(command: str, order: Order, runner: Runner, *, sends: bool) -> Job:
    """Raises UsageError."""
    now, options = time.time(), order.options
    output = storage.absolute(options.output or DEFAULT_OUTPUT)
    inputs = input_paths(options)
    if runner.is_dataflow and not all(map(storage.is_remote, (output, *inputs))):
        raise UsageError(
            "Dataflow's workers cannot reach this disk. Put --input and --output on gs://."
        )

    run_id = _new_run_id(now)
    run = run_context(storage.join(output, "runs", run_id))
    partitions = options.partitions or _usual_partitions(options, runner)
    events = event_settings(options, order.mapping, int(now * 1000), partitions)
    mapping = load_mapping(events)
    delivery = delivery_settings(options, runner, partitions, sends)
    fingerprints = fingerprints_of(mapping, options, order.reading, events)
    ledger = Ledger(
        folder=storage.join(output, "ledger"),
        run=run,
        run_id=run_id,
        destination=_describe_destination(delivery),
        partitions=partitions,
        mapping=fingerprints.mapping,
        scope=fingerprints.scope,
        former_fingerprints=fingerprints.former,
        key_source=delivery.key_source if sends else None,
        is_replay=order.letters is not None,
        is_partial=options.limit is not None,
        resend=options.resend,
        adopt_key=options.adopt_key,
        allow_mapping_change=options.allow_mapping_change,
    )
    request = replace(
        input_request(options, output, runner),
        needs_positions=mapping.keeps_identical_rows,
        history=ledger,
        now=now,
    )
    facts = RunFacts(
        run_id=run_id,
        command=command,
        is_profiled=not sends,
        started_ms=events.now,
        inputs=inputs or ("--query",),
        mapping=order.mapping.name or "by column name",
        destination=options.destination,
        endpoint=delivery.endpoint,
        is_ordered=events.ordered,
        rules=delivery.destination.rules,
        pace=_pace(delivery),
    )
    usual_processes = useful_processes() if runner.is_one_worker else 0
    return Job(
        run=run,
        facts=facts,
        source=order.letters or open_input(request),
        events=events,
        batching=Batching(is_ordered=events.ordered, is_in_process=runner.is_in_process),
        delivery=delivery,
        ledger=ledger,
        output=output,
        processes=usual_processes if options.processes is None else options.processes,
        reviews_mapping=order.letters is None or options.mapping is not None,
        record=record_of(command, options, order.mapping, order.reading),
    )


def _new_run_id(now: float) -> str:
    started = f"{datetime.fromtimestamp(now, UTC):%Y%m%dT%H%M%S.%f}"[:-3]
    return f"{started}Z-{secrets.token_hex(3)}"


def _usual_partitions(options: Options, runner: Runner) -> int:
    if not runner.is_local:
        return _CLUSTER_PARTITIONS
    return _SORTED_PARTITIONS if options.order == "time" else _LOCAL_PARTITIONS


def _describe_destination(delivery: DeliverySettings) -> str:
    """A rehearsal's receipts must never pass for real ones. A sandbox's port does not matter."""
    service, endpoint = delivery.destination.service, delivery.endpoint
    return f"{service} at {'loopback' if is_loopback(endpoint) else urlsplit(endpoint).hostname}"


def _pace(delivery: DeliverySettings) -> Pace:
    policy, limits = delivery.policy, delivery.destination.limits
    return Pace(
        events_per_request=policy.max_events,
        bytes_per_request=policy.max_bytes,
        concurrency=policy.concurrency,
        id_rate=policy.id_rate,
        total_rate=policy.max_rate or limits.project_rate,
        daily_quota=limits.daily_quota,
    )
