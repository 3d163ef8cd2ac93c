"""What can become of an event that had to wait until all others of its slots were seen."""

import enum

import numpy as np
from numpy.typing import NDArray


class Fate(enum.IntEnum):
    NEW = 0
    SENT = 1
    REPEAT = 2
    """The same event came earlier in this run."""
    VARIANT = 3
    """So did its id, for the same occurrence or key, but with other content."""
    RETRIED = 4
    """So did its id, and its vendor is known to store one event twice in this way."""
    REUSED = 5
    REBOOKED = 6
    """Another event of its device books its order."""
    CHANGED = 7
    UNCONFIRMED = 8
    """It has changed since a request that got no answer."""
    MOVED = 9
    """An earlier release may have sent its row as another event."""
    OUTDATED = 10
    """A later row has the same profile."""
    CONFLICT = 11
    """Other rows have the same profile, and none is the latest."""


HELD = (Fate.CHANGED, Fate.UNCONFIRMED, Fate.MOVED)
"""Those that --changed_rows settles."""

Fates = NDArray[np.uint8]
