"""The limits that every request keeps to, and one request with what has happened to it so far."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ampfill.transforms.core.arrays import run_starts
from ampfill.transforms.core.events import Events


@dataclass(frozen=True, kw_only=True)
class Policy:
    """How to send. Rates are events a second, and waits are seconds."""

    max_events: int
    max_bytes: int
    """The most bytes of events, and of the commas between them, in one request."""
    concurrency: int = 16
    id_rate: float | None = None
    max_rate: float | None = None
    throttle_wait: float = 30
    retry_for: float = 900
    first_contact: float = math.inf
    """How long to try an address that has never answered."""
    memory_bytes: int = 56_000_000
    """How much memory waiting events may take, before they spill or reading pauses."""
    spill_bytes: int = 4_000_000_000


class Signs(NamedTuple):
    """Counts of what shows that the route works."""

    delivered: int = 0
    probes_passed: int = 0


@dataclass
class Request:
    events: Events
    later: list[Events] = field(default_factory=list)
    """Further pieces of one device's bisected run, which go after this one."""
    failures: int = 0
    """How often it has failed in a row, with no sign in between that the route works."""
    strikes: int = 0
    """How often the request has failed after a sign that the route works."""
    signs_seen: Signs | None = None
    """The signs that the route works, as they stood at its last failure."""
    delivered_at_fault: int | None = None
    """How many events the run had delivered when this request, or its parent, first failed."""
    was_refused: bool = False

    def note_fault(self, delivered: int) -> None:
        if self.delivered_at_fault is None:
            self.delivered_at_fault = delivered

    def is_singled_out(self, delivered: int) -> bool:
        """Whether other events have been delivered since this request first failed."""
        return self.delivered_at_fault is not None and delivered > self.delivered_at_fault


def size_of(events: Events) -> int:
    """Count the events' bytes, with a comma for each."""
    return int(events.sizes.sum()) + len(events)


def halves(request: Request) -> list[Request]:
    """Split into two requests, which can go side by side unless they are of one device."""
    events = request.events.take(np.argsort(request.events.facts["group"], kind="stable"))
    edges, middle = np.flatnonzero(run_starts(events.facts["group"]))[1:], len(events) // 2
    if not len(edges):
        return [replace(request, events=events[:middle], later=[events[middle:], *request.later])]
    edge = edges[abs(edges - middle).argmin()]
    return [replace(request, events=part, later=[]) for part in (events[:edge], events[edge:])]
