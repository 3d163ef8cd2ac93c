"""From a run's tally to its summary, with the warnings and estimates that need its totals."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ampfill.transforms.core.clock import HOUR_SECONDS, hour_text
from ampfill.transforms.core.emails import has_email, without_emails
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.names import name_code
from ampfill.transforms.core.scalars import date_text, utc_text
from ampfill.transforms.core.tally import MAX_NAMES, OTHER_TYPES, Tally, busiest
from ampfill.transforms.destinations.destination import EventRules
from ampfill.transforms.results.summary import (
    EXIT_DEAD_LETTERS,
    FORMAT_VERSION,
    DataProfile,
    Example,
    Files,
    InputCounts,
    ProfileCounts,
    Property,
    Sample,
    Summary,
    TimeRange,
)
from ampfill.transforms.runtime.context import Cause

EXACT_IDS = 300_000


class Profiler:
    def __init__(self, exact_ids: int = EXACT_IDS) -> None:
        self._exact_ids = exact_ids
        self._devices: Counter[str] = Counter()
        self._users: Counter[str] = Counter()
        self._tally = Tally()

    def add(self, events: Events) -> None:
        keys, users, facts = events.names("key"), events.names("user"), events.facts
        self._devices.update(compress(keys, (facts["device"] != facts["user"]).tolist()))
        self._users.update(filter(None, users))
        if max(len(self._devices), len(self._users)) > self._exact_ids:
            self._devices = busiest(self._devices, self._exact_ids // 4)
            self._users = busiest(self._users, self._exact_ids // 4)
            self._tally.ids_are_estimated = True
        self._tally.event_bytes += int(events.sizes.sum())

    def add_to(self, tally: Tally) -> None:
        tally.devices.update(busiest(self._devices, MAX_NAMES))
        tally.users.update(busiest(self._users, MAX_NAMES))
        tally.merge(self._tally)


_BUSIEST_SHOWN = 10
_SKIPPED_SHOWN = 20
ASSUMED_REPLY_SECONDS = 0.5
_EXPORTED_EVENT_BYTES = 240
"""The gzipped size of an event with all the fields that an export adds, on the high side."""
_GZIP_RATIO = 5


@dataclass(frozen=True, kw_only=True)
class Pace:
    """What the estimate of delivery time rests on."""

    events_per_request: int = 1
    bytes_per_request: int = 1
    concurrency: int = 1
    id_rate: float | None = None
    total_rate: float | None = None
    daily_quota: int | None = None


@dataclass(frozen=True, kw_only=True)
class RunFacts:
    run_id: str
    command: str
    started_ms: int
    inputs: tuple[str, ...]
    endpoint: str
    is_check: bool = False
    input_names: tuple[str, ...] = ()
    mapping: str = ""
    destination: str = ""
    whole_rows: int | None = None
    """About how many rows the whole input has, for a `check` with --limit."""
    ignored_flags: tuple[str, ...] = ()
    fails_job: bool = False
    """Whether a stopped run must fail its job, as nobody may be waiting to read the summary."""
    rules: EventRules = EventRules()
    pace: Pace = Pace()


def summarise(tally: Tally, facts: RunFacts, cause: Cause | None, now_ms: int) -> Summary:
    tally = Tally().merge(tally)
    _add_warnings(tally, facts)
    events = tally.rows_read - tally.filtered + tally.fanned_out
    unsent = events - tally.delivered - tally.already_sent - tally.dead_letters
    if unsent and cause is None:
        cause = Cause(f"{unsent:,} events are unaccounted for. This is a bug in ampfill.")
    users = tally.tracked_users.total() + tally.anonymous_devices
    types = {name_code(name): name for name in tally.types_with_revenue}
    return Summary(
        format_version=FORMAT_VERSION,
        run_id=facts.run_id,
        command=facts.command,
        status="stopped" if cause else "finished",
        exit_code=cause.exit_code if cause else EXIT_DEAD_LETTERS if tally.dead_letters else 0,
        stop_reason=cause.message if cause else None,
        questions=tally.questions,
        rows_read=tally.rows_read,
        filtered=tally.filtered,
        suppressed=tally.suppressed,
        merged=tally.merged,
        fanned_out=tally.fanned_out,
        delivered=tally.delivered,
        delivered_without_receipt=tally.without_receipt,
        may_have_arrived=tally.unconfirmed,
        already_sent=tally.already_sent,
        dead_letters=tally.dead_letters,
        retryable_dead_letters=tally.retryable_dead_letters,
        unsent=unsent,
        billed_events=tally.billed_events if facts.rules.is_billed else None,
        tracked_users=users if facts.rules.is_billed else None,
        revenue=_revenue(tally, lambda code, month: "").get("", {}),
        revenue_by_type=_revenue(tally, lambda code, month: types.get(code, OTHER_TYPES)),
        revenue_by_month=_revenue(tally, lambda code, month: str(np.datetime64(month, "M"))),
        profiles=ProfileCounts(*(tally.profiles[one] for one in ProfileCounts.__struct_fields__))
        if tally.profiles
        else None,
        by_input={
            name: InputCounts(*(tally.by_input[name, one] for one in InputCounts.__struct_fields__))
            for name in facts.input_names
        },
        dead_letters_by_reason=_ranked(tally.reasons),
        warnings_by_kind=_ranked(tally.warnings),
        requests_by_status=dict(sorted(tally.statuses.items())),
        upload_hours=list(map(hour_text, sorted(tally.upload_hours))),
        time_range=TimeRange(*map(utc_text, tally.time_range)) if tally.time_range else None,
        files=Files(
            tally.files_read,
            tally.files_finished_before,
            tally.files_skipped,
            sorted(tally.skipped_files)[:_SKIPPED_SHOWN],
        ),
        unused_columns=sorted(tally.columns_seen - tally.columns_used),
        started_at=utc_text(facts.started_ms),
        seconds=round((now_ms - facts.started_ms) / 1000, 1),
        inputs=list(facts.inputs),
        mapping=facts.mapping,
        destination=facts.destination,
        endpoint=facts.endpoint,
        dead_letter_examples={
            reason: [Example(source, without_emails(message)) for source, message in examples]
            for reason, examples in sorted(tally.reason_examples.items())
        },
        warning_examples={
            kind: without_emails(text) for kind, text in sorted(tally.warning_examples.items())
        },
        profile=_profile(tally, facts) if facts.is_check else None,
        times_taken_as_utc=tally.taken_as_utc,
        excluded_columns=sorted(tally.columns_excluded),
        properties=_properties(tally),
        samples={
            name: Sample(*tally.samples[name])
            for name in _ranked(tally.event_types)
            if name in tally.samples
        },
        events_by_type=_ranked(tally.event_types),
        events_by_day={date_text(day): count for day, count in sorted(tally.days.items())},
    )


def _revenue(tally: Tally, heading: Callable[[int, int], str]) -> dict[str, dict[str, float]]:
    """Add up revenue by currency, under the heading that each type's code and month give."""
    currencies, totals = (
        {name_code(name): name for name in tally.currencies},
        Counter[tuple[str, str]](),
    )
    for (currency, code, month), micros in tally.revenue_micros.items():
        totals[heading(code, month), currencies.get(currency, "")] += micros
    found: dict[str, dict[str, float]] = {}
    for (name, currency_name), micros in sorted(totals.items()):
        found.setdefault(name, {})[currency_name] = micros / 1e6
    return found


def _properties(tally: Tally) -> dict[str, dict[str, Property]]:
    found: dict[str, dict[str, Property]] = {}
    for (block, name, kind), count in sorted(tally.properties.items()):
        known = found.setdefault(block, {}).setdefault(without_emails(name), Property([], 0))
        known.types += [kind] * (kind not in known.types)
        known.events += count
    return found


def _ranked(counts: Counter[str], most: int | None = None) -> dict[str, int]:
    return dict(sorted((+counts).items(), key=lambda pair: (-pair[1], pair[0]))[:most])


def _busiest(counts: Counter[str]) -> dict[str, int]:
    ranked = enumerate(_ranked(counts, _BUSIEST_SHOWN).items(), 1)
    return {f"(email {n})" if has_email(name) else name: count for n, (name, count) in ranked}


def _add_warnings(tally: Tally, facts: RunFacts) -> None:
    """Add the warnings that only the whole run's totals can show."""
    tally.warnings.update(kind for kind, _ in tally.file_warnings)
    if facts.ignored_flags:
        tally.warn("flag_ignored", "; ".join(facts.ignored_flags), len(facts.ignored_flags))
    for question in tally.questions:
        del tally.warnings[question.kind]
        tally.warning_examples.pop(question.kind, None)
    if personal := sorted(tally.personal_fields):
        tally.warn("personal_data", ", ".join(personal), len(personal))
    if facts.is_check and facts.rules.exported_bytes < math.inf:
        _warn_of_large_hours(tally, facts)
    if tally.appending > max(1, 0.9 * tally.event_types.total()):
        tally.warn("append_on_every_event", "", tally.appending)
    for name, count in (tally.devices | tally.users).most_common():
        if count > (facts.pace.daily_quota or math.inf):
            tally.warn("over_daily_quota", f"{name} has {count:,} events")


def _warn_of_large_hours(tally: Tally, facts: RunFacts) -> None:
    """Warn if an hour would be too large to export. Identifies are never exported."""
    events = min(tally.delivered, tally.days.total()) * _scale(tally, facts)
    seconds = max(_seconds_by_limit(tally, facts.pace).values()) * _scale(tally, facts)
    hourly = events * min(1, HOUR_SECONDS / max(seconds, 1))
    size = max(_EXPORTED_EVENT_BYTES, tally.event_bytes / max(tally.delivered, 1) / _GZIP_RATIO)
    if hourly * size > facts.rules.exported_bytes:
        tally.warn("needs_bucket_export", f"about {hourly:,.0f} events in one hour")


def _scale(tally: Tally, facts: RunFacts) -> float:
    """The factor from the rows that --limit let through to the whole input."""
    return max(1, (facts.whole_rows or 0) / max(tally.rows_read, 1))


def _seconds_by_limit(tally: Tally, pace: Pace) -> dict[str, float]:
    busiest = max((tally.devices | tally.users).values(), default=0)
    requests = max(
        tally.delivered / pace.events_per_request, tally.event_bytes / pace.bytes_per_request
    )
    in_a_row = max(requests / pace.concurrency, busiest / pace.events_per_request)
    return {
        f"replies, at an assumed {ASSUMED_REPLY_SECONDS} s each": in_a_row * ASSUMED_REPLY_SECONDS,
        "the busiest id's rate limit": busiest / (pace.id_rate or math.inf),
        "the overall rate limit": tally.delivered / (pace.total_rate or math.inf),
    }


def _profile(tally: Tally, facts: RunFacts) -> DataProfile:
    seconds = _seconds_by_limit(tally, facts.pace)
    slowest = max(seconds, key=seconds.__getitem__)
    estimates = ["estimated_seconds"]
    estimates += ["busiest_devices", "busiest_users"] * tally.ids_are_estimated
    return DataProfile(
        _busiest(tally.devices),
        _busiest(tally.users),
        math.ceil(seconds[slowest] * _scale(tally, facts)),
        slowest,
        estimates,
        facts.whole_rows,
    )
