"""How much an input usually sends, and whether a run brings far more."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

RECENT_DAYS = 30
_FEWEST_SENDS = 5
_FEWEST_EVENTS = 10_000
_SPIKE_FACTOR = 10
_GROWTH_FACTOR = 2
"""A day that was missed may have so many times the events of the largest recent one."""


@dataclass(frozen=True)
class Volume:
    """What an input has sent. Its days are the events' own, and not those of their upload.

    After five days of 500 events, 15,000 on the next day are a spike. Over 30 days they are not:

    >>> usual = Volume(sends=5, days=Counter(dict.fromkeys(range(5), 500)))
    >>> usual.is_spike(15_000, {5: 15_000})
    True
    >>> usual.is_spike(15_000, dict.fromkeys(range(5, 35), 500))
    False
    """

    sends: int = 0
    days: Counter[int] = field(default_factory=Counter)
    forgotten: Counter[int] = field(default_factory=Counter)
    """The events that `forget` has taken back since the last send, which are expected again."""

    @property
    def largest_day(self) -> int:
        return max(map(self.days.__getitem__, self._recent), default=0)

    @property
    def _recent(self) -> list[int]:
        return sorted(self.days)[-RECENT_DAYS:]

    def is_spike(self, events: int, by_day: Mapping[int, int]) -> bool:
        if self.sends < _FEWEST_SENDS or not (self.days and by_day):
            return False
        brought, first, largest = (
            Counter(by_day) - self.forgotten,
            self._recent[0],
            self.largest_day,
        )
        events -= sum(by_day.values()) - brought.total()
        # Any night has one new day. Further days that have had no events yet were missed.
        missed = sorted(n for day, n in brought.items() if day > first and day not in self.days)
        events -= sum(min(count, _GROWTH_FACTOR * largest) for count in missed[:-1])
        return events > _FEWEST_EVENTS and events >= _SPIKE_FACTOR * largest
