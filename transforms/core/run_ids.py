"""A run's id, which sorts by when the run started."""

from datetime import UTC, datetime

_FORMAT = "%Y%m%dT%H%M%S.%f"
RUN_ID = r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]+"


def run_id_at(epoch_seconds: float, suffix: str = "") -> str:
    return f"{datetime.fromtimestamp(epoch_seconds, UTC).strftime(_FORMAT)[:-3]}Z-{suffix}"


def started_at(run_id: str) -> float:
    return datetime.strptime(run_id.partition("Z")[0], _FORMAT).replace(tzinfo=UTC).timestamp()
