"""Adding up the revenue that events will book."""

import math
from operator import attrgetter

from transforms.core import jsontext
from transforms.core.records import Event
from transforms.core.tally import Tally
from transforms.destinations.destination import Destination

_MOST_CURRENCIES = 300


def count_revenue(events: list[Event], destination: Destination, tally: Tally) -> None:
    totals = tally.revenue_micros
    for event in filter(attrgetter("may_book"), events):
        currency, amount = destination.revenue_of(jsontext.loads_object(event.body))
        if amount and math.isfinite(amount * 1e6):
            has_room = currency in totals or len(totals) < _MOST_CURRENCIES
            totals[currency[:20] if has_room else ""] += round(amount * 1e6)
