"""A request's events, with what has happened to them so far."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from transforms.core.records import Event
from transforms.deliver.scheduling.backlog import Load, key_of, load_of


class Signs(NamedTuple):
    """Counts of what shows that the route works."""

    delivered: int = 0
    probes_passed: int = 0


@dataclass
class Request:
    load: Load
    later: list[list[Event]] = field(default_factory=list)
    """Further pieces of one device's bisected run, which go after this one."""
    failures: int = 0
    """In a row, with no sign between them that the route works."""
    strikes: int = 0
    """Failures that came after such a sign."""
    signs_seen: Signs | None = None
    """As of its last failure."""
    delivered_at_fault: int | None = None
    """How many events the run had delivered when this request, or its parent, first failed."""
    was_refused: bool = False

    @property
    def events(self) -> list[Event]:
        return self.load.events

    def note_fault(self, delivered: int) -> None:
        if self.delivered_at_fault is None:
            self.delivered_at_fault = delivered

    def is_singled_out(self, delivered: int) -> bool:
        """Whether other events have been delivered since it first failed."""
        return self.delivered_at_fault is not None and delivered > self.delivered_at_fault


def keys_of(events: list[Event]) -> set[str]:
    return set(map(key_of, events))


def halves(request: Request) -> list[Request]:
    """Two requests that can go side by side or, for one device, one after the other."""
    events, middle = request.events, len(request.events) // 2
    edges = [at for at in range(1, len(events)) if events[at].key != events[at - 1].key]
    if not edges:
        return [
            replace(request, load=load_of(events[:middle]), later=[events[middle:], *request.later])
        ]
    edge = min(edges, key=lambda at: abs(at - middle))
    return [
        replace(request, load=load_of(part), later=[]) for part in (events[:edge], events[edge:])
    ]
