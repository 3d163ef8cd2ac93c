"""Everything that one run needs, worked out from its flags before the graph is built."""

import math
import secrets
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from ampfill.pipeline.config.flags import draft_command
from ampfill.pipeline.config.ignored import ignored_flags
from ampfill.pipeline.config.input_spec import input_spec_of
from ampfill.pipeline.config.options import DEFAULT_OUTPUT, Options
from ampfill.pipeline.config.plan_files import load_plan
from ampfill.pipeline.config.run_record import Replayed, input_settings, record_of
from ampfill.pipeline.config.runner import Runner
from ampfill.pipeline.config.settings import (
    accepted_kinds,
    delivery_settings,
    describe_destination,
    event_settings,
    input_request,
    notify_url_source,
)
from ampfill.pipeline.date_order import given_or_kept, order_in
from ampfill.pipeline.migrations import correction_windows, migrate, migrated_copy, sends_of
from ampfill.transforms.core.clock import HOUR_SECONDS, run_id_at
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.deliver.settings import DeliverySettings, KeySource
from ampfill.transforms.deliver.transform import KeyCheck
from ampfill.transforms.events.encoder import review_input
from ampfill.transforms.events.mapping.loading import (
    id_templates_of,
    load_mapping,
    preset_of,
)
from ampfill.transforms.events.settings import EventSettings, MappingSource
from ampfill.transforms.ledger.folder import ledger_in
from ampfill.transforms.ledger.inputs import Learnt
from ampfill.transforms.ledger.ledger import InputLedger, Ledger
from ampfill.transforms.ledger.sends import volume_of
from ampfill.transforms.read.formats.file_part import ReadSettings
from ampfill.transforms.read.input import Input, InputRequest
from ampfill.transforms.read.registry import open_input
from ampfill.transforms.results.summarising import Pace, RunFacts
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import SUMMARY_FILE, RunContext, run_context
from ampfill.transforms.runtime.spool import Spool
from ampfill.transforms.runtime.worker_pool import spare_cores
from ampfill.transforms.sessions import SessionSettings
from ampfill.transforms.verdict.questions import InputAnswers, VerdictSettings

_LOCAL_PARTITIONS = 8
_SORTED_PARTITIONS = 64  # A small partition is sorted in memory, with no merging.
_CLUSTER_PARTITIONS = 256
_MOST_PROCESSES = 4


@dataclass(frozen=True)
class RunInput:
    options: Options
    mapping: MappingSource
    reading: ReadSettings
    opener: Callable[[InputRequest], Input] = open_input
    address: str | None = None
    """The name of rows that a program or a pipeline gives, in place of --input."""
    reviews_mapping: bool = True


@dataclass(frozen=True)
class RunRequest:
    """What a command asks of a run."""

    options: Options
    inputs: dict[str, RunInput]
    """The inputs by name. A run's only input may have an empty name."""
    replayed: Replayed | None = None
    notes: tuple[str, ...] = ()
    """Lines to print before the run starts."""
    replayed_output: str | None = None
    fails_job: bool = False
    """Whether a stop fails the pipeline, whatever its runner."""
    is_from_python: bool = False
    sought: str | None = None
    """The value that `find` looks for."""
    folder: str | None = None
    """The run's folder, if it must not be in the output folder."""


@dataclass(frozen=True, kw_only=True)
class JobInput:
    name: str
    source: Input
    events: EventSettings
    id_templates: frozenset[str]
    history: InputLedger
    sample: RowSet | None
    """The first rows, if the mapping is to be reviewed on them."""


@dataclass(frozen=True, kw_only=True)
class Job:
    run: RunContext
    facts: RunFacts
    inputs: list[JobInput]
    spool: Spool
    sessions: SessionSettings
    verdict: VerdictSettings
    sorted_partitions: int
    delivery: DeliverySettings
    ledger: Ledger
    output: str
    processes: int
    key_check: KeyCheck | None
    """Tries the key, so that a wrong one is found before everything has been read."""
    notify_url: KeySource
    sought: str | None
    notes: tuple[str, ...]
    record: bytes
    """The content of run.json."""


@contextmanager
def about_input(name: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"Input {name}: {error}" if name else str(error)) from None


def plan_job(command: str, wanted: RunRequest, runner: Runner, *, sends: bool) -> Job:
    """Work out all that a run needs from what was asked. Raises UsageError."""
    now, parts = time.time(), wanted.inputs
    shortest_id = min(part.options.min_id_length for part in parts.values())
    options = replace(wanted.options, min_id_length=shortest_id)
    output = storage.absolute(options.output or DEFAULT_OUTPUT)
    run_id = run_id_at(now, secrets.token_hex(3))
    run = run_context(wanted.folder or storage.join(output, "runs", run_id))
    spool = Spool(run, runner.is_in_process)
    notify_url = notify_url_source(options)
    if runner.only_builds and notify_url.file and not storage.is_remote(notify_url.file):
        raise UsageError("The job's workers cannot read this disk. Pass --notify_url_secret.")
    partitions = options.partitions or _usual_partitions(runner)
    events, specs, requests, gaps = {}, {}, {}, {}
    for name, part in parts.items():
        with about_input(name):
            request = input_request(part.options, output, runner, part.address)
            settings = event_settings(part.options, part.mapping, int(now * 1000))
            plan = load_plan(part.options.tracking_plan)
            events[name] = replace(settings, input_name=name, plan=plan, sought=wanted.sought)
            mapping = load_mapping(settings)
            if mapping.session_gap:
                gaps[name] = mapping.session_gap
            specs[name] = input_spec_of(
                mapping, part.options, part.reading, events[name], request.paths
            )
            preset = preset_of(part.mapping)
            requests[name] = replace(
                request,
                settings=part.reading,
                own_paths=(*request.own_paths, *part.mapping.files()),
                needs_positions=mapping.keeps_identical_rows,
                review=partial(review_input, events[name]),
                replaced_tables=preset.replaced_tables if preset else None,
                spool=spool,
                now=now,
            )
    paths = [path for request in requests.values() for path in request.paths]
    for request in requests.values() if runner.is_dataflow else ():
        if request.database and ":///" in request.database:
            raise UsageError("Dataflow's workers cannot reach a database that is a file here.")
    if runner.is_dataflow and not all(map(storage.is_remote, (output, *paths))):
        raise UsageError(
            "Dataflow's workers cannot reach this disk. Put --input and --output on gs://."
        )
    delivery = delivery_settings(options, runner, sends)
    folder = _ledger_folder(output, run, runner, sends)
    ledger = Ledger(
        folder=folder,
        windows=correction_windows(folder, output),
        run=run,
        run_id=run_id,
        destination=describe_destination(delivery.destination.service, delivery.endpoint),
        id_field=delivery.destination.id_field,
        partitions=partitions,
        inputs=specs,
        key_source=delivery.key_source if sends else None,
        is_replay=wanted.replayed is not None,
        replayed_folder=wanted.replayed_output and ledger_in(wanted.replayed_output),
        resend=options.resend,
        adopt_key=options.adopt_key,
    )
    sources = _open_inputs(parts, requests, ledger)
    samples, learnt = {}, {}
    for name, part in parts.items():
        with about_input(name):
            samples[name] = sources[name].sample()
            history = InputLedger(ledger, name)
            learnt[name] = _learnt(part, sources[name], samples[name], events[name], history)
    ledger = replace(ledger, inputs={n: replace(specs[n], learnt=learnt[n]) for n in parts})
    inputs = [
        JobInput(
            name=name,
            source=sources[name],
            events=replace(
                events[name],
                earlier_columns=learnt[name].columns,
                date_order=learnt[name].date_order,
                earlier_types=learnt[name].types,
                newest_sent=learnt[name].newest_event,
            ),
            id_templates=id_templates_of(part.mapping),
            history=InputLedger(ledger, name),
            sample=samples[name] if part.reviews_mapping else None,
        )
        for name, part in parts.items()
    ]
    facts = RunFacts(
        run_id=run_id,
        command=command,
        is_check=not sends,
        started_ms=int(now * 1000),
        inputs=tuple(
            dict.fromkeys(p for one in requests.values() for p in one.paths or ["--query"])
        ),
        input_names=tuple(filter(None, parts)),
        mapping=", ".join(
            dict.fromkeys(p.mapping.name or "by column name" for p in parts.values())
        ),
        destination=options.destination,
        endpoint=delivery.endpoint,
        rules=delivery.destination.rules,
        pace=_pace(delivery),
        whole_rows=None if sends else _whole_rows(parts, sources),
        ignored_flags=()
        if wanted.replayed
        else ignored_flags(options, [(part.options, part.mapping) for part in parts.values()]),
        fails_job=wanted.fails_job or runner.is_dataflow,
    )
    stays_here = any(getattr(p.mapping, "needs_its_module", False) for p in parts.values())
    usual_processes = (
        min(spare_cores(), _MOST_PROCESSES) if runner.is_one_worker and not stays_here else 0
    )
    recorded = {
        name: input_settings(
            replace(p.options, date_order=learnt[name].date_order), p.mapping, p.reading
        )
        for name, p in parts.items()
    }
    return Job(
        run=run,
        facts=facts,
        inputs=inputs,
        spool=spool,
        sessions=SessionSettings(gaps, ledger.sessions, delivery.destination, partitions),
        verdict=_verdict_settings(wanted, facts, ledger, output),
        sorted_partitions=options.partitions or max(partitions, _SORTED_PARTITIONS),
        delivery=delivery,
        ledger=ledger,
        output=output,
        processes=usual_processes if options.processes is None else options.processes,
        key_check=KeyCheck(delivery) if sends else None,
        notify_url=notify_url,
        sought=wanted.sought,
        notes=wanted.notes,
        record=record_of(command, recorded, wanted.replayed),
    )


def _learnt(
    part: RunInput,
    source: Input,
    sample: RowSet | None,
    events: EventSettings,
    history: InputLedger,
) -> Learnt:
    """Return what the ledger knows of an input, with the order of its dates settled."""
    learnt = history.learnt(sample.origin.file if sample else part.address or "")
    # A replay may read some letters in the other order, which is why they are letters.
    is_free = history.ledger.is_replay and part.options.date_order
    order = given_or_kept(part.options, None if is_free else learnt.date_order)
    return learnt._replace(date_order=order or order_in(source, sample, events))


def _ledger_folder(output: str, run: RunContext, runner: Runner, sends: bool) -> str:
    """Return the folder of the ledger in today's form. `check` must leave the real one as it is."""
    if sends:
        return migrate(output)
    folder = migrated_copy(output, storage.join(run.scratch, "ledger"))
    if folder != ledger_in(output) and not runner.only_builds:
        weakref.finalize(run, _delete_if_never_run, run.folder)
    return folder


def _delete_if_never_run(run_folder: str) -> None:
    if not storage.exists(storage.join(run_folder, SUMMARY_FILE)):
        storage.delete(*(entry.path for entry in storage.walk(f"{run_folder}/")), run_folder)


def _whole_rows(parts: dict[str, RunInput], sources: dict[str, Input]) -> int | None:
    if all(part.options.limit is None for part in parts.values()):
        return None
    counts = [source.estimated_rows() for source in sources.values()]
    return None if None in counts else sum(filter(None, counts))


def _open_inputs(
    parts: dict[str, RunInput], requests: dict[str, InputRequest], ledger: Ledger
) -> dict[str, Input]:
    # One input's mapping may lie in another's folder.
    own_paths = tuple({path for request in requests.values() for path in request.own_paths})
    sources = {}
    for name, request in requests.items():
        with about_input(name):
            request = replace(request, own_paths=own_paths, history=InputLedger(ledger, name))
            sources[name] = parts[name].opener(request)
    return sources


def _usual_partitions(runner: Runner) -> int:
    if not runner.is_local:
        return _CLUSTER_PARTITIONS
    # One worker has nobody to share with, and cutting its events apart would only copy them.
    return 1 if runner.is_one_worker else _LOCAL_PARTITIONS


def _verdict_settings(
    wanted: RunRequest, facts: RunFacts, ledger: Ledger, output: str
) -> VerdictSettings:
    is_as_usual = not (ledger.is_replay or ledger.resend)
    sends = sends_of(ledger.folder, output) if is_as_usual else []
    rate = min(facts.pace.id_rate or math.inf, facts.pace.total_rate or math.inf)
    inputs = {
        name: InputAnswers(
            accepted=accepted_kinds(part.options),
            excluded=part.options.exclude,
            draft_command=draft_command(part.options)
            if part.mapping.kind == "automatic" and not (part.address or wanted.replayed)
            else "",
            closes_repeats=bool(wanted.replayed) and part.options.changed_rows == "skip",
            has_date_order=bool(part.options.date_order),
            takes_time_format=preset_of(part.mapping) is None,
            earlier_types=ledger.inputs[name].learnt.types,
            volume=volume_of(ledger.inputs[name].key, sends),
        )
        for name, part in wanted.inputs.items()
    }
    return VerdictSettings(
        inputs=inputs,
        order=wanted.options.order,
        rules=facts.rules,
        hourly_events=HOUR_SECONDS * rate,
        max_events=wanted.options.max_events,
        is_replay=wanted.replayed is not None,
        is_from_python=wanted.is_from_python,
    )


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
