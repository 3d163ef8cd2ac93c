"""Adding up the revenue that events will book."""

import math

from transforms.core import jsontext
from transforms.core.records import Event
from transforms.core.tally import Tally
from transforms.destinations.destination import Destination

_MOST_CURRENCIES = 300
_SIGNS = (b'revenue":', b'"price":', b'"$price":')


def count_revenue(events: list[Event], destination: Destination, tally: Tally) -> None:
    bodies = [event.body for event in events]
    everything, totals = b"".join(bodies), tally.revenue_micros
    signs = [sign for sign in _SIGNS if sign in everything]
    for body in bodies if signs else ():
        if any(sign in body for sign in signs):
            currency, amount = destination.revenue_of(jsontext.loads_object(body))
            if amount and math.isfinite(amount * 1e6):
                has_room = currency in totals or len(totals) < _MOST_CURRENCIES
                totals[currency[:20] if has_room else ""] += round(amount * 1e6)
