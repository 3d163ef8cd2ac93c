"""--max_rate for a whole job, however its work falls into processes and bundles.

A process's threads draw on one allowance. Processes that are sending each keep a file in the run's
folder, and divide the rate by the number of fresh files.
"""

import contextlib
import math
import threading
import time
import uuid

from ampfill.transforms.runtime import storage

_BEAT_SECONDS = 1.0
_STALE_SECONDS = 6.0
_CATCH_UP_SECONDS = 0.5
"""How far sending may run ahead of its rate, to make up for the gaps between bundles."""


class RateShare:
    def __init__(self, total: float, folder: str | None) -> None:
        """`folder` is where processes meet. With None, this is the job's only process."""
        self._total = total
        self._folder = folder
        self._lock = threading.Lock()
        self._is_beating = False
        self._wanted_at = -math.inf
        self._file: str | None = None
        self._name = uuid.uuid4().hex
        self.rate = total
        self.next_at = -math.inf
        """When the next request may go, on the monotonic clock."""

    def want(self) -> None:
        """Claim a share of the rate. A sender calls this all the while that it has events."""
        with self._lock:
            self._wanted_at = time.monotonic()
            if self._folder and not self._is_beating:
                self._is_beating = True
                self._beat(self._folder)
                threading.Thread(
                    target=self._keep_beating, args=[self._folder], daemon=True
                ).start()

    def charge(self, events: int) -> None:
        with self._lock:
            now = time.monotonic()
            start = now if math.isinf(self.next_at) else max(self.next_at, now - _CATCH_UP_SECONDS)
            self.next_at = start + events / self.rate

    def _keep_beating(self, folder: str) -> None:
        while True:
            time.sleep(_BEAT_SECONDS)
            with self._lock:
                if time.monotonic() > max(self._wanted_at + _BEAT_SECONDS / 2, self.next_at):
                    with contextlib.suppress(Exception):
                        storage.delete(*filter(None, [self._file]))
                    self._is_beating = False
                    return
            self._beat(folder)

    def _beat(self, folder: str) -> None:
        # If storage fails, the share stays as it was, and the journal will stop the run.
        with contextlib.suppress(Exception):
            now, previous = time.time(), self._file
            self._file = storage.join(folder, f"{now:.3f}_{self._name}")
            storage.write(self._file, b"")
            storage.delete(*filter(None, [previous]))
            beats = (
                storage.name_of(one.path).split("_") for one in storage.settled_files_in(folder)
            )
            active = {name for at, name in beats if float(at) > now - _STALE_SECONDS}
            self.rate = self._total / len(active | {self._name})
