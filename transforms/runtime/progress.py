"""Running totals for the progress display. Only stages in the launcher's process reach it."""

from dataclasses import dataclass


@dataclass
class Progress:
    bytes_planned: int = 0
    bytes_read: int = 0
    rows_read: int = 0
    events_mapped: int = 0
    delivered: int = 0
    already_sent: int = 0
    undelivered: int = 0
    """The dead letters that were valid events."""
    dead_letters: int = 0
    ids_waiting: int = 0
    without_receipt: int = 0
    trouble: str = ""
    """What the last attempt gave, while requests are failing."""
