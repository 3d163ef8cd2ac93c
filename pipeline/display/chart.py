"""Events by day as bars, with the gaps and spikes marked."""

import math
import statistics
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple

WIDTH = 900
HEIGHT = 180
_MOST_BARS = 450
_SPIKE_FACTOR = 3
_SPIKE_FEWEST_EVENTS = 20
_NEIGHBOURS = 7
_TICKS = 6


class Bar(NamedTuple):
    label: str
    events: int
    kind: str
    """`usual`, `gap` or `spike`."""
    x: float
    width: float
    height: float


class Chart(NamedTuple):
    bars: list[Bar]
    days_per_bar: int
    top: int
    ticks: list[tuple[float, str]]
    gaps: list[str]
    spikes: list[str]


def chart_of(events_by_day: dict[str, int]) -> Chart | None:
    by_day = {date.fromisoformat(day): n for day, n in events_by_day.items() if day[0].isdigit()}
    if not by_day:
        return None
    first, span = min(by_day), (max(by_day) - min(by_day)).days + 1
    step = math.ceil(span / _MOST_BARS)
    bins: list[list[date]] = [[] for _ in range(math.ceil(span / step))]
    for day in by_day:
        bins[(day - first).days // step].append(day)
    # Gaps and spikes are found day by day, so that a bar of several days cannot hide one.
    days, spikes = sorted(by_day), _spikes(by_day)
    gaps = [(a + timedelta(1), b - timedelta(1)) for a, b in pairwise(days) if (b - a).days > 1]

    counts = [sum(by_day[day] for day in held) for held in bins]
    top, width = max(counts), WIDTH / max(len(bins), 12)
    bars = []
    for index, (held, count) in enumerate(zip(bins, counts, strict=True)):
        has_gap = len(held) < min(step, span - index * step)
        kind = "spike" if spikes.intersection(held) else "gap" if has_gap else "usual"
        label = str(first + timedelta(index * step))
        bars.append(Bar(label, count, kind, index * width, width, HEIGHT * count / top))
    ticks = [(bar.x, bar.label) for bar in bars[:: math.ceil(WIDTH / _TICKS / width)]]
    gap_names = [str(start) if start == end else f"{start} to {end}" for start, end in gaps]
    return Chart(
        bars, step, top, ticks, gap_names, [f"{day} ({by_day[day]:,})" for day in sorted(spikes)]
    )


def _spikes(by_day: dict[date, int]) -> set[date]:
    """Days far above the days around them. Steady growth is no spike."""
    days = sorted(by_day)
    spikes = set()
    for index, day in enumerate(days):
        around = (
            days[max(index - _NEIGHBOURS, 0) : index] + days[index + 1 : index + 1 + _NEIGHBOURS]
        )
        usual = statistics.median(by_day[other] for other in around) if around[1:] else math.inf
        if by_day[day] >= max(_SPIKE_FACTOR * usual, _SPIKE_FEWEST_EVENTS):
            spikes.add(day)
    return spikes
