"""What can be said of a sent event."""

import enum

import numpy as np
from numpy.typing import NDArray

Verdicts = NDArray[np.uint8]


class Verdict(enum.IntEnum):
    """Of an event with several receipts, the highest counts. The numbers are stored."""

    MISSING = 0
    CHOSEN = 1
    """Its type is not shown, and --repair_types names it."""
    IDENTIFY = 2
    """It is one, or may be. No export shows those."""
    NOT_SHOWN = 3
    TOO_EARLY = 4
    UNVERIFIED = 5
    FOUND = 6
    DUPLICATED = 7


def are_open(findings: Verdicts) -> NDArray[np.bool_]:
    """Whether reading the export could still find them."""
    return np.asarray((findings < Verdict.FOUND) & (findings != Verdict.IDENTIFY))
