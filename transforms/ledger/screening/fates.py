"""What can become of an event, once all others of its slots have been seen."""

import enum

import numpy as np
from numpy.typing import NDArray


class Fate(enum.IntEnum):
    NEW = 0
    SENT = 1
    REPEAT = 2
    """The same event came earlier in this run."""
    OUTLIVED = 3
    """So did its row, of which a change log gives this as an update."""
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
    COPY = 12
    """An identical row of its file books the same revenue."""
    COPY_ACROSS_FILES = 13
    VARIANT = 14
    """Another event of its file has its key, or its id and occurrence, and other content."""
    VARIANT_ACROSS_FILES = 15
    TWIN = 16
    """Another event has its device, time and event_id."""
    VERSION = 17
    """Another file has a different event for its occurrence."""


HELD = (Fate.CHANGED, Fate.UNCONFIRMED, Fate.MOVED)
"""Those that --changed_rows settles."""

MERGED = {
    Fate.REPEAT: "identical_rows",
    Fate.RETRIED: "identical_rows",
    Fate.OUTLIVED: "later_versions",
    Fate.REBOOKED: "repeated_order_skipped",
}
"""Each with the kind under which it is counted."""

Fates = NDArray[np.uint8]
Numbers = NDArray[np.uint32]
