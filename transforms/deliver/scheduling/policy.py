"""The bounds within which the scheduler works."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Policy:
    """Rates are events a second, and waits are seconds."""

    max_events: int
    max_bytes: int
    """For the events and the commas between them."""
    concurrency: int = 16
    id_rate: float | None = None
    max_rate: float | None = None
    throttle_wait: float = 30
    retry_for: float = 900
    first_contact: float = math.inf
    """How long to try an address that has never answered."""
    memory_bytes: int = 56_000_000
    """How much waiting events may take, before they spill or reading pauses."""
    spill_bytes: int = 4_000_000_000
