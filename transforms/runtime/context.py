"""The state that a run's stages share within one process."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

from transforms.core.errors import RunStopped
from transforms.runtime import storage
from transforms.runtime.progress import Progress
from transforms.runtime.stop import StopSignal

_T = TypeVar("_T")
SUMMARY_FILE = "summary.json"


class RunContext:
    """Make one with `run_context`."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.scratch = storage.join(folder, ".staging")
        """For files that only matter while the run goes on."""
        self.stop = StopSignal(folder)
        self.progress = Progress()
        self._shared: dict[type, object] = {}
        self._lock = threading.RLock()  # Making one shared object may need another.

    def shared(self, kind: type[_T], make: Callable[[], _T] | None = None) -> _T:
        """The one object of this kind that all of the process's threads use for the run."""
        with self._lock:
            if kind not in self._shared:
                self._shared[kind] = (make or kind)()
            return cast(_T, self._shared[kind])

    @property
    def has_ended(self) -> bool:
        return storage.exists(storage.join(self.folder, SUMMARY_FILE))

    def refuse_if_ended(self) -> None:
        """A run passes over the receipts that bear its id, so a second time it would send again."""
        if self.has_ended:
            raise RunStopped(
                f"The run in {self.folder} has already ended, and its pipeline cannot run twice. "
                "Build the pipeline again: it will send only what is new."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # Beam pickles each DoFn apart, even on one machine. They must meet again in one object.
        return run_context, (self.folder,)


_in_use: WeakValueDictionary[str, RunContext] = WeakValueDictionary()
_lock = threading.Lock()


def run_context(folder: str) -> RunContext:
    with _lock:
        return _in_use.setdefault(folder, RunContext(folder))
