"""Hours of upload, by which Amplitude exports and deletes events, and run ids, which sort by time.

Hours and days are counted from 1970, in UTC.
"""

from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import groupby

DAY_MS = 86_400_000
HOUR_SECONDS = 3_600
DEDUPLICATED_HOURS = 7 * 24
"""For so long, Amplitude drops an event whose insert_id it has had."""
TRAILING_SECONDS = 30
"""An upload's time can trail its acknowledgement by seconds."""


def hours_between(first: float, last: float) -> range:
    """The hours from one time to another, both in epoch seconds."""
    return range(int(first // HOUR_SECONDS), int(last // HOUR_SECONDS) + 1)


def upload_hours(first: float, last: float) -> range:
    """The hours under which an export may file requests that were under way between two times."""
    return hours_between(first, last + TRAILING_SECONDS)


def start_of(hour: int) -> datetime:
    return datetime.fromtimestamp(hour * HOUR_SECONDS, UTC)


def hour_text(hour: int) -> str:
    return f"{start_of(hour):%Y-%m-%dT%H}"


def minute_text(epoch_seconds: float) -> str:
    return f"{datetime.fromtimestamp(epoch_seconds, UTC):%Y-%m-%d %H:%M} UTC"


def hour_in(text: str) -> int:
    """Parse what `hour_text` wrote. Raises ValueError."""
    moment = datetime.strptime(text, "%Y-%m-%dT%H").replace(tzinfo=UTC)
    return int(moment.timestamp() // HOUR_SECONDS)


def spans_text(hours: Iterable[str]) -> list[str]:
    """Describe each run of consecutive hours, as in `2025-03-01 09:00 to 11:59`."""
    spans = []
    for _, pairs in groupby(enumerate(sorted(map(hour_in, hours))), lambda one: one[1] - one[0]):
        run = [start_of(hour) for _, hour in pairs]
        day = "" if run[0].date() == run[-1].date() else f"{run[-1]:%Y-%m-%d} "
        spans.append(f"{run[0]:%Y-%m-%d %H}:00 to {day}{run[-1]:%H}:59")
    return spans


_RUN_ID_FORMAT = "%Y%m%dT%H%M%S.%f"
RUN_ID = r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]+"


def run_id_at(epoch_seconds: float, suffix: str = "") -> str:
    return f"{datetime.fromtimestamp(epoch_seconds, UTC).strftime(_RUN_ID_FORMAT)[:-3]}Z-{suffix}"


def started_at(run_id: str) -> float:
    return (
        datetime.strptime(run_id.partition("Z")[0], _RUN_ID_FORMAT).replace(tzinfo=UTC).timestamp()
    )
