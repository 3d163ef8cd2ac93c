"""Fewer pauses for Python's cycle collector, and less memory kept by allocators."""

import atexit
import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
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


def keep_heaps_small() -> None:
    """Each posting thread would keep freed memory of its own, some 100 MB in all."""
    # Of Arrow's allocators, jemalloc keeps the least between buffers of many sizes.
    if arrow := sys.modules.get("pyarrow"):
        if "jemalloc" in arrow.supported_memory_backends():
            arrow.set_memory_pool(arrow.jemalloc_memory_pool())
        else:
            arrow.set_memory_pool(arrow.system_memory_pool())
    # A request's buffers stay in the heap, to be used again. Larger ones would leave holes in it.
    _set_heap({_M_ARENA_MAX: 1, _M_MMAP_THRESHOLD: 8 << 20, _M_TRIM_THRESHOLD: 32 << 20})


def reuse_buffers() -> None:
    """For a helper, which frees all after each piece. Given back, they would be faulted in anew."""
    _set_heap({_M_MMAP_THRESHOLD: 32 << 20, _M_TRIM_THRESHOLD: 32 << 20})


def _set_heap(settings: dict[int, int]) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            for setting, value in settings.items():
                ctypes.CDLL(None).mallopt(setting, value)
