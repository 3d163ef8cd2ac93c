"""A request's events, with what has happened to them so far."""

from dataclasses import dataclass, field, replace

from transforms.core.records import Event
from transforms.deliver.scheduling.backlog import Load, key_of, load_of


@dataclass
class Request:
    load: Load
    later: list[list[Event]] = field(default_factory=list)
    """Further pieces of one device's bisected run, which go after this one."""
    failures: int = 0
    delivered_before: int = 0
    was_refused: bool = False

    @property
    def events(self) -> list[Event]:
        return self.load.events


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
