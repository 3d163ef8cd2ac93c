"""The hours in which a sending's events could have been uploaded."""

from typing import NamedTuple

from transforms.core.upload_hours import HOUR_SECONDS, hours_between, upload_hours
from transforms.ledger.receipts.sendings import Sending

_CLOCK_ERROR_SECONDS = 300
_DEDUPLICATED_HOURS = 7 * 24


class UploadWindow(NamedTuple):
    """The hours in which a sending's events could have been uploaded."""

    own: set[int]
    """The hours of its own requests."""
    marked: set[int]
    """The hours in which another run may have delivered its events first, with no receipts."""
    edges: set[int]
    """The hours that it reaches only if two clocks differ. They may well have no events."""
    beyond: set[int]
    """The hour after its last, which is worth a look although no event is expected there."""
    ended: float

    @classmethod
    def of(cls, sending: Sending, marked_hours: set[int], now: float) -> "UploadWindow":
        first, last = sending.stretch
        own = set(upload_hours(first, last))
        hours = hours_between(first - _CLOCK_ERROR_SECONDS, last + _CLOCK_ERROR_SECONDS)
        oldest = hours[0] - _DEDUPLICATED_HOURS
        marked = {hour for hour in marked_hours if oldest <= hour <= hours[-1]}
        marked.update(sending.other_hours)
        edges, beyond = {hours[0], hours[-1]}, {last // HOUR_SECONDS + 1}
        present = int(now // HOUR_SECONDS)
        parts = own, marked - own, edges - marked - own, beyond - edges - marked - own
        own, marked, edges, beyond = ({one for one in part if one <= present} for part in parts)
        return cls(own, marked, edges, beyond, last)

    @property
    def hours(self) -> set[int]:
        return self.own | self.marked | self.edges | self.beyond
