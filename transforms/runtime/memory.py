"""Fewer pauses for Python's cycle collector, and less memory kept by allocators."""

import atexit
import contextlib
import ctypes
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
LEAN_IMPORTS = {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"}
"""Variables that make Arrow and numpy take less memory. They read them once, on import."""
_ALLOCATIONS_PER_COLLECTION = 1_000_000


@contextmanager
def fewer_collections() -> Iterator[None]:
    """Collect garbage seldom. Imports and rows make many objects, and few cycles."""
    # At exit it would walk every object of Beam's, for half a second, to free none that matter.
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    try:
        yield
    finally:
        # Else the next allocation would start a collection of all that has been made since.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        gc.set_threshold(*thresholds)


def use_one_heap() -> None:
    """Make all buffers share one heap, where they are used again.

    A new page costs ten times its copy.

    Otherwise Arrow and each posting thread would keep freed memory of their own.
    """
    # First, as a thread that Arrow starts would get a heap of its own.
    keep_freed_memory()
    added = {name: value for name, value in LEAN_IMPORTS.items() if name not in os.environ}
    os.environ.update(added)
    try:
        importlib.import_module("pyarrow").default_memory_pool()
    finally:
        for name in added:
            del os.environ[name]


def keep_freed_memory() -> None:
    settings = {_M_ARENA_MAX: 1, _M_MMAP_THRESHOLD: 32 << 20, _M_TRIM_THRESHOLD: 128 << 20}
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            for setting, value in settings.items():
                ctypes.CDLL(None).mallopt(setting, value)
