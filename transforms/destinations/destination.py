"""What a destination is: its limits, its bodies, its request and the meaning of its replies.

A destination does no I/O and keeps no state. The scheduler acts on its `Diagnosis` of each reply.
"""

import enum
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any, ClassVar, NamedTuple
from urllib.parse import quote_plus

from ampfill.transforms.core.arrays import Mask
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.column import Column
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.columns.texts import Coded, Texts
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.scalars import Row

_QUOTED_CHARACTERS = 200


@dataclass(frozen=True)
class Secret:
    """Holds a key without ever printing or serialising it."""

    value: str = field(repr=False)
    found_in: str = ""
    """The variable or flag that gave the key."""

    def quote(self, text: object) -> str:
        """Quote a reply's words, shortened and without the key."""
        # A reply in JSON may spell the key with escapes.
        escaped = json.dumps(self.value)[1:-1]
        without_key = str(text)
        spellings = (self.value, escaped, escaped.replace("/", "\\/"), quote_plus(self.value))
        for spelling in filter(None, spellings):
            without_key = without_key.replace(spelling, "<key>")
        return " ".join(without_key.split())[:_QUOTED_CHARACTERS]

    def __reduce__(self) -> Any:
        raise TypeError("A key must not be serialised; each worker loads its own.")


class Reply(NamedTuple):
    status: int | None
    """The HTTP status, or None if no reply came. The body then says why."""
    body: bytes = b""
    retry_after: float | None = None
    connected: bool = True

    @property
    def is_2xx(self) -> bool:
        return self.status is not None and 200 <= self.status < 300

    @property
    def may_have_ingested(self) -> bool:
        if self.status is None:
            return self.connected
        return self.is_2xx or self.status == 408 or self.status >= 500

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")


class Refusal(NamedTuple):
    reason: str
    message: str
    retryable: bool = False


class Ids(NamedTuple):
    devices: frozenset[str] = frozenset()
    users: frozenset[str] = frozenset()

    def covers(self, events: Events) -> Mask:
        return events.are_among("key", self.devices) | events.are_among("user", self.users)

    def __bool__(self) -> bool:
        return bool(self.devices or self.users)


class Next(enum.Enum):
    """What becomes of the events that a diagnosis does not single out."""

    DELIVERED = enum.auto()
    RESEND = enum.auto()
    """The events are blameless, and go again at once."""
    RETRY = enum.auto()
    """The events go again after a backoff."""
    SLOW_DOWN = enum.auto()
    """The events go again after every request has paused."""
    BISECT = enum.auto()
    """One of the events is at fault."""
    SHRINK = enum.auto()
    """The request has too many events."""
    UNACKNOWLEDGED = enum.auto()
    """Something that is not the destination said yes. The events go again, but not for long."""
    UNREACHABLE = enum.auto()
    """No connection could be made, so nothing is known about the events."""
    STOP = enum.auto()


@dataclass(frozen=True)
class Diagnosis:
    next: Next
    message: str = ""
    """What the destination said, safe to show."""
    refused: Mapping[int, Refusal] = field(default_factory=dict)
    if_alone: Refusal | None = None
    """What an event becomes if it still fails alone, after BISECT or SHRINK."""
    status: int | None = None
    is_own: bool = False
    """Whether the reply is an error in the destination's own form, and not a proxy's page."""
    is_about_key: bool = False
    may_be_encoding: bool = False
    """Whether a server that cannot read gzip could have answered so."""
    throttled: Ids = field(default_factory=Ids)
    over_quota: Ids = field(default_factory=Ids)
    id_rate: float | None = None
    wait: float | None = None


def common_diagnosis(reply: Reply, said: str, key_advice: str, is_own: bool = False) -> Diagnosis:
    """Diagnose a reply that is no acknowledgement, and that means the same at every destination."""
    status = reply.status
    if status is None:
        return Diagnosis(Next.RETRY if reply.connected else Next.UNREACHABLE, said)
    described = f"HTTP {status} {said}".strip()
    diagnosis = partial(
        Diagnosis, status=status, is_own=is_own, may_be_encoding=status in (400, 415)
    )
    if 200 <= status < 300:
        return diagnosis(Next.UNACKNOWLEDGED, described if said else f"{described}, with no body")
    if status == 408 or status >= 500:
        return diagnosis(Next.RETRY, described, wait=reply.retry_after)
    if status == 429:
        return diagnosis(Next.SLOW_DOWN, described, wait=reply.retry_after)
    if status == 413:
        message = f"The event alone is too large ({described}). Exclude its largest properties."
        return diagnosis(Next.SHRINK, described, if_alone=Refusal("event_too_large", message))
    if status == 403:
        message = (
            f"A firewall refused this event ({described}). Look for a value that resembles code, "
            "and exclude it."
        )
        return diagnosis(Next.BISECT, described, if_alone=Refusal("blocked", message))
    if status in (400, 422):
        return diagnosis(Next.BISECT, described, if_alone=rejection(described))
    if status == 401:
        return diagnosis(
            Next.STOP,
            f"The destination refused the key (HTTP 401). {key_advice}",
            is_about_key=True,
        )
    what = "redirects, which is never followed" if 300 <= status < 400 else "is not the API"
    return diagnosis(
        Next.STOP, f"The endpoint {what} ({described}). Check --endpoint and --destination."
    )


def short_count(reply: Reply, said: str) -> Diagnosis:
    """Diagnose a reply that counts fewer events than were sent, and does not say which."""
    described = f"HTTP {reply.status} {said}"
    message = f"The destination answered {described}, and did not take this event. Ask it why."
    refusal = Refusal("not_ingested", message)
    return Diagnosis(Next.BISECT, described, if_alone=refusal, status=reply.status)


def rejection(said: str) -> Refusal:
    return Refusal(
        "rejected", f"The destination refused this event: {said}. Correct it, and replay."
    )


def valid_indexes(given: object, count: int) -> list[int]:
    indexes = given if isinstance(given, list) else [given]
    return [index for index in indexes if type(index) is int and 0 <= index < count]


def retry_after_seconds(header: str | None, now: float) -> float | None:
    """Read Retry-After, which is a number of seconds or an HTTP date."""
    if not header:
        return None
    try:
        is_number = header.strip().replace(".", "", 1).isdecimal()
        return max(
            0.0, float(header) if is_number else parsedate_to_datetime(header).timestamp() - now
        )
    except (ValueError, OverflowError):
        return None


ENVELOPE_BYTES = 1_000
"""So many bytes of each request are set aside for the key and the options around the events."""
RATE_MARGIN = 0.9
"""The share of a known rate limit that is used."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """A destination's limits. Bytes count before compression, and rates are events a second."""

    max_events: int
    max_bytes: int
    max_event_bytes: int
    id_rate: int | None = None
    project_rate: int | None = None
    daily_quota: int | None = None


@dataclass(frozen=True, kw_only=True)
class EventRules:
    """What a service refuses, cuts or ignores in an event. By default, nothing."""

    checks_ids: bool = False
    """Whether short ids and placeholders are refused."""
    checks_currency: bool = False
    keeps_profiles: bool = False
    """Whether an event's user properties change the user's profile when it arrives."""
    reserved_event_types: frozenset[str] = frozenset()
    plan_keys: tuple[str, ...] | None = None
    max_depth: float = math.inf
    max_group_types: float = math.inf
    max_groups: float = math.inf
    hourly_property_updates: float = math.inf
    indexed_names: tuple[tuple[str, int], ...] = ()
    """How many names a project indexes, for event types and for each object of properties."""
    exported_bytes: float = math.inf
    """The most bytes that the service's export gives for one hour of uploads."""
    is_billed: bool = False
    """Whether the service bills by events and tracked users."""
    untracked_types: tuple[str, ...] = ()
    """The event types that add no tracked user, beside identifies."""

    def most_indexed(self, field: str) -> float:
        return dict(self.indexed_names).get(field, math.inf)


class Payload(NamedTuple):
    parts: Iterable[bytes | memoryview]
    """The body, in parts. Each is made only when the one before it has been compressed."""
    headers: dict[str, str]
    may_gzip: bool = False


class MessageIdentity(NamedTuple):
    """The fields of an event that a message in another form still holds."""

    device_id: object
    user_id: object
    time: object
    insert_id: object


@dataclass(frozen=True, kw_only=True)
class Destination(ABC):
    service: ClassVar[str]
    """The service's name. Its destinations hold the same events, and so can share a ledger."""
    key_variables: ClassVar[tuple[str, ...]]
    rules: ClassVar[EventRules] = EventRules()
    id_field: ClassVar[str] = "insert_id"
    """The key of a body by which the service drops repeats."""

    limits: Limits
    urls: Mapping[str, str] = field(default_factory=dict)
    """The URL in each zone. A destination with none needs --endpoint."""

    # A run sets these from its flags.
    min_id_length: int = 5
    page_events: tuple[str, ...] = ()

    @abstractmethod
    def bodies_of(self, table: EventTable, scope: Scope) -> Texts:
        """Write the body of each valid event. The scope refuses those that can have none."""

    def with_sessions(self, bodies: Texts, starts: Column) -> Texts:
        """Add a session to each body that `starts` has one for. Unless overridden, at its top."""
        members = texts.wrapped(b',"session_id":', starts.store.json, b"")
        return texts.side_by_side(texts.trimmed(bodies, 0, 1), Coded(members, starts.codes), b"}")

    @abstractmethod
    def payload(self, events: Events, key: Secret, now: float) -> Payload: ...

    @abstractmethod
    def diagnose(self, events: Events, reply: Reply, key: Secret) -> Diagnosis: ...

    def for_groups(self) -> "Destination":
        """Return the destination that takes the profiles of groups."""
        return self

    def groups_endpoint(self, endpoint: str) -> str:
        return endpoint

    def most_in_a_request(self, events: Events) -> int:
        """Return how many such events are sure to fit into a request, apart from their bytes."""
        return self.limits.max_events

    def revenue_of(self, event: Row) -> tuple[str, float]:
        """Return the currency, if the event names one, and the amount that it books."""
        return "", 0

    def identify(self, body: Row) -> MessageIdentity | None:
        """Read the ids and time of a body that is replayed as it is.

        Bodies that are events give None.
        """
        return None
