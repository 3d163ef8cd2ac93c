"""Stopping a run on every worker.

A worker that must stop the run leaves a marker in the run's folder. The others see it and let
their remaining input go, so the graph still ends by writing its dead letters and summary.
Raising instead would lose both, and Dataflow would retry the bundle four times.
"""

import contextlib
import time

import msgspec

from transforms.core.errors import RunStopped, UsageError
from transforms.runtime import storage

FILE_NAME = "stopped.json"
_POLL_SECONDS = 3.0


class Cause(msgspec.Struct, frozen=True):
    message: str
    exit_code: int = RunStopped.exit_code


class StopSignal:
    def __init__(self, run_dir: str) -> None:
        self._marker = storage.join(run_dir, FILE_NAME)
        self._next_poll = 0.0
        self.known_cause: Cause | None = None

    def request(self, error: RunStopped | UsageError) -> None:
        """Stop the run. The first cause stands."""
        if self.known_cause is None:
            self.known_cause = Cause(str(error), error.exit_code)
            # The cause may be that nothing can be written; other workers then find out alone.
            with contextlib.suppress(Exception):
                if not storage.exists(self._marker):
                    storage.write(self._marker, msgspec.json.encode(self.known_cause))

    def requested(self) -> bool:
        if self.known_cause is None and time.monotonic() >= self._next_poll:
            self._next_poll = time.monotonic() + _POLL_SECONDS
            with contextlib.suppress(OSError):
                self.cause()
        return self.known_cause is not None

    def cause(self) -> Cause | None:
        if self.known_cause is None and storage.exists(self._marker):
            self.known_cause = msgspec.json.decode(storage.read(self._marker), type=Cause)
        return self.known_cause
