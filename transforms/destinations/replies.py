"""Replies, and what they can mean. The scheduler acts on these diagnoses."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from functools import partial
from typing import NamedTuple

from transforms.core.arrays import Flags
from transforms.core.events import Events


class Reply(NamedTuple):
    status: int | None
    """None when no reply came; the body then says why."""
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

    def covers(self, events: Events) -> Flags:
        return events.are_among("key", self.devices) | events.are_among("user", self.users)

    def __bool__(self) -> bool:
        return bool(self.devices or self.users)


class Next(enum.Enum):
    """What becomes of the events that a diagnosis does not single out."""

    DELIVERED = enum.auto()
    RESEND = enum.auto()
    """They are blameless, and go again at once."""
    RETRY = enum.auto()
    """They go again after a backoff."""
    SLOW_DOWN = enum.auto()
    """They go again after every request has paused."""
    BISECT = enum.auto()
    """One of them is at fault."""
    SHRINK = enum.auto()
    """There are too many of them."""
    UNACKNOWLEDGED = enum.auto()
    """Something that is not the destination said yes. They go again, but not for long."""
    UNREACHABLE = enum.auto()
    """No connection could be made, so nothing is known about them."""
    STOP = enum.auto()


@dataclass(frozen=True)
class Verdict:
    next: Next
    message: str = ""
    """What the destination said, safe to show."""
    refused: Mapping[int, Refusal] = field(default_factory=dict)
    if_alone: Refusal | None = None
    """For BISECT and SHRINK: what an event becomes when it still fails alone."""
    status: int | None = None
    is_own: bool = False
    """The reply is an error in the destination's own form, and not a proxy's page."""
    is_about_key: bool = False
    may_be_encoding: bool = False
    """A server that cannot read gzip could have answered so."""
    throttled: Ids = field(default_factory=Ids)
    over_quota: Ids = field(default_factory=Ids)
    id_rate: float | None = None
    wait: float | None = None


def common_verdict(reply: Reply, said: str, key_advice: str, is_own: bool = False) -> Verdict:
    """For a reply that is no acknowledgement, and means the same at every destination."""
    status = reply.status
    if status is None:
        return Verdict(Next.RETRY if reply.connected else Next.UNREACHABLE, said)
    described = f"HTTP {status} {said}".strip()
    diagnosis = partial(Verdict, status=status, is_own=is_own, may_be_encoding=status in (400, 415))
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


def short_count(reply: Reply, said: str) -> Verdict:
    """The destination counted fewer events than were sent, and did not say which it left out."""
    described = f"HTTP {reply.status} {said}"
    message = f"The destination answered {described}, and did not take this event. Ask it why."
    refusal = Refusal("not_ingested", message)
    return Verdict(Next.BISECT, described, if_alone=refusal, status=reply.status)


def rejection(said: str) -> Refusal:
    return Refusal(
        "rejected", f"The destination refused this event: {said}. Correct it, and replay."
    )


def valid_indexes(given: object, count: int) -> list[int]:
    indexes = given if isinstance(given, list) else [given]
    return [index for index in indexes if type(index) is int and 0 <= index < count]


def retry_after_seconds(header: str | None, now: float) -> float | None:
    """Retry-After is a number of seconds or an HTTP date."""
    if not header:
        return None
    try:
        is_number = header.strip().replace(".", "", 1).isdecimal()
        return max(
            0.0, float(header) if is_number else parsedate_to_datetime(header).timestamp() - now
        )
    except (ValueError, OverflowError):
        return None
