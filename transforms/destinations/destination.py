"""What a destination is: its limits, its wire form, its request and the meaning of its replies.

A destination does no I/O and keeps no state.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from transforms.core.columns.scope import Scope
from transforms.core.columns.texts import Texts
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.scalars import Row
from transforms.destinations.replies import Reply, Verdict
from transforms.destinations.secret import Secret

ENVELOPE_BYTES = 1_000
"""Set aside in each request for the key and options around the events."""
RATE_MARGIN = 0.9
"""The share of a known rate limit that is used."""


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Bytes are counted before compression, and rates are events a second."""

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
    """Short ids and placeholders are refused."""
    checks_currency: bool = False
    keeps_profiles: bool = False
    """An event's user properties change the user's profile when it arrives."""
    reserved_event_types: frozenset[str] = frozenset()
    plan_keys: tuple[str, ...] | None = None
    max_depth: float = math.inf
    max_group_types: float = math.inf
    max_groups: float = math.inf
    hourly_property_updates: float = math.inf
    indexed_names: tuple[tuple[str, int], ...] = ()
    """For an event's type and its objects of properties, how many names a project indexes."""
    exported_bytes: float = math.inf
    """The most that its export serves for one hour of uploads."""

    def most_indexed(self, field: str) -> float:
        return dict(self.indexed_names).get(field, math.inf)


class Payload(NamedTuple):
    parts: Iterable[bytes | memoryview]
    """The body. Each part is made only when the one before it has been compressed."""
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
    """Destinations of one service hold the same events, and so can share a ledger."""
    key_variables: ClassVar[tuple[str, ...]]
    rules: ClassVar[EventRules] = EventRules()
    id_field: ClassVar[str] = "insert_id"
    """The key of a body by which the service drops repeats."""

    limits: Limits
    urls: Mapping[str, str] = field(default_factory=dict)
    """By zone. With none, --endpoint is needed."""

    # A run sets these from its flags.
    min_id_length: int = 5
    page_events: tuple[str, ...] = ()

    @abstractmethod
    def bodies_of(self, table: EventTable, scope: Scope) -> Texts:
        """The body of each valid event. The scope refuses those that can have none."""

    @abstractmethod
    def payload(self, events: Events, key: Secret, now: float) -> Payload: ...

    @abstractmethod
    def diagnose(self, events: Events, reply: Reply, key: Secret) -> Verdict: ...

    def for_groups(self) -> "Destination":
        """Where the profiles of groups go."""
        return self

    def groups_endpoint(self, endpoint: str) -> str:
        return endpoint

    def most_in_a_request(self, events: Events) -> int:
        """How many of events like these are sure to fit, apart from their bytes."""
        return self.limits.max_events

    def revenue_of(self, event: Row) -> tuple[str, float]:
        """Return the currency, if the event names one, and the amount that it books."""
        return "", 0

    def identify(self, body: Row) -> MessageIdentity | None:
        """For replaying a body as it is. None if bodies are events, to be validated again."""
        return None
