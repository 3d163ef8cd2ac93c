"""Running totals for the progress display. Only stages in the launcher's process reach it."""

from dataclasses import dataclass


@dataclass
class Progress:
    bytes_planned: int = 0
    bytes_read: int = 0
    rows_read: int = 0
    events_to_send: int = 0
    sending_since: float | None = None
    """By the monotonic clock. None in the first phase, which only reads."""
    delivered: int = 0
    undelivered: int = 0
    """Of the events to send, those that became dead letters."""
    dead_letters: int = 0
    ids_waiting: int = 0
    without_receipt: int = 0
    trouble: str = ""
    """What the last attempt gave, while requests are failing."""
