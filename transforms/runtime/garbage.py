"""Fewer pauses for Python's cycle collector."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_ALLOCATIONS_PER_COLLECTION = 200_000


@contextmanager
def fewer_collections() -> Iterator[None]:
    """Imports and rows make many objects and few cycles, so frequent collections only cost time."""
    # At exit it would walk every object of Beam's, for half a second, to free none that matter.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
