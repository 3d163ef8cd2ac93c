"""How many more events each device and user may send in the current second.

Counting in fixed windows costs one dictionary entry per active id, and forgets idle ones.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from transforms.core.records import Event
from transforms.destinations.destination import RATE_MARGIN
from transforms.destinations.replies import Ids

_UNLIMITED = 1 << 40
_RECOVERY = 1.1


@dataclass
class _Penalty:
    until: float
    share: float
    """The id's allowance once its wait is over. It grows back while the id is not throttled."""


class Allowances:
    """For one kind of id. An id that is not in `left` has the whole quota."""

    def __init__(self) -> None:
        self.left: dict[str, int] = {}
        self.penalties: dict[str, _Penalty] = {}

    def renew(self, now: float, quota: int) -> None:
        self.left.clear()
        for name, penalty in list(self.penalties.items()):
            if now < penalty.until:
                self.left[name] = 0
            elif penalty.share < min(quota, 100_000):
                self.left[name] = max(1, int(penalty.share))
                penalty.share = max(1, penalty.share) * _RECOVERY
            else:
                del self.penalties[name]

    def penalise(self, name: str, until: float, share: float) -> None:
        self.penalties[name] = _Penalty(until, share)
        self.left[name] = 0


class Pacer:
    def __init__(self, rate: float | None) -> None:
        self.devices = Allowances()
        self.users = Allowances()
        self.window_end = -math.inf
        self._set_rate(rate or math.inf)

    def _set_rate(self, rate: float) -> None:
        self._rate = rate
        self.quota = max(1, int(min(rate, _UNLIMITED)))
        self._window = 1.0 if math.isinf(rate) else self.quota / rate

    def advance(self, now: float) -> bool:
        """Whether a new window began."""
        if now < self.window_end:
            return False
        self.window_end = now + self._window
        self.devices.renew(now, self.quota)
        self.users.renew(now, self.quota)
        return True

    def throttle(self, ids: Ids, sent: list[Event], limit: float | None, until: float) -> None:
        """Hold these ids. Adopt a limit that is news; otherwise halve their share of a request."""
        is_news = limit is not None and limit * RATE_MARGIN < self._rate
        if limit is not None and is_news:
            self._set_rate(limit * RATE_MARGIN)
            for allowances in (self.devices, self.users):
                for name, left in allowances.left.items():
                    allowances.left[name] = min(left, self.quota)
        for allowances, names, counts in (
            (self.devices, ids.devices, Counter(event.key for event in sent)),
            (self.users, ids.users, Counter(event.user or "" for event in sent)),
        ):
            for name in names:
                share = self.quota if is_news else min(counts[name], self.quota) / 2
                allowances.penalise(name, until, share)

    def refund(self, events: Iterable[Event]) -> None:
        """These were charged for, and then not ingested through no fault of their ids."""
        for event in events:
            for allowances, name in ((self.devices, event.key), (self.users, event.user)):
                if name in allowances.left and name not in allowances.penalties:
                    allowances.left[name] = min(allowances.left[name] + 1, self.quota)

    def held_ids(self, now: float) -> int:
        penalties = (*self.devices.penalties.values(), *self.users.penalties.values())
        return sum(now < penalty.until for penalty in penalties)
