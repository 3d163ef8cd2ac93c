"""Reading an export's files on all cores, into the digests and the types that they show."""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from ampfill.pipeline.display.progress import ExportProgress
from ampfill.pipeline.verification.digester import Digested, Digester, Stripe
from ampfill.pipeline.verification.exports import ExportFile, Fault, Faults
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.spill import Shuffle
from ampfill.transforms.runtime.worker_pool import Worker, WorkerPool

DIGEST = np.dtype([("low", "u8")])
_CHUNK_BYTES = 1 << 20
_BYTES_FOR_HELPERS = 2_000_000
_EMPTY = Fault("The hour's files hold no event at all.", may_be_empty=True)

_IF_A_PROCESS_DIES = (
    "A helper process ended unexpectedly. If it ran out of memory, pass --processes 0."
)


class Scanner:
    """Feeds an export's files to helper processes.

    Threads here read the files, so that no helper needs a bucket's client.
    """

    def __init__(
        self,
        exported: Shuffle,
        note_types: Callable[[set[str], int], None],
        has_keys: bool,
        processes: int,
        progress: ExportProgress,
    ) -> None:
        self._exported = exported
        self._note_types = note_types
        self._new_worker = partial(Digester, has_keys)
        self._processes = processes
        self._progress = progress
        self._pool = WorkerPool(self._new_worker, 0, _IF_A_PROCESS_DIES)
        self._lock = threading.Lock()
        self._is_stopping = False
        self._filled: set[int] = set()

    def scan(self, parts: list[ExportFile]) -> Faults:
        total = sum(part.size for part in parts)
        self._progress.bytes_read, self._progress.bytes_planned = 0, total
        self._progress.hours_at_hand = len({part.hour for part in parts})
        if total >= _BYTES_FOR_HELPERS and self._processes > self._pool.size:
            self._pool.close()
            self._pool = WorkerPool(self._new_worker, self._processes, _IF_A_PROCESS_DIES)
        jobs = []
        for part in sorted(parts, key=lambda part: -part.size):
            # A file that is more than one core's share is inflated by several, and parsed in turns.
            stripes = max(1, round(self._pool.size * part.size / max(total, 1)))
            for number in range(stripes):
                job = partial(self._read, part, Stripe(number, stripes))
                jobs.append((part, self._pool.submit(job)))
        faults = {
            part.hour: Fault(
                f"The file {storage.as_text(part.name)} cannot be read whole: {cause}."
            )
            for part, done in jobs
            if (cause := done.result())
        }
        return {part.hour: _EMPTY for part in parts if part.hour not in self._filled} | faults

    def close(self) -> None:
        self._is_stopping = True
        self._pool.close()

    def _read(self, part: ExportFile, stripe: Stripe, worker: Worker) -> str:
        """Read a file, and return what kept it from its end, if anything."""
        worker(stripe)
        try:
            with part.open() as file:
                while not self._is_stopping:
                    digested = worker(chunk := file.read(_CHUNK_BYTES))
                    self._keep(digested, part.hour, len(chunk) / stripe.of)
                    if not chunk:
                        return str(digested.fault)
        except RunStopped:
            raise
        except Exception as error:  # Each client and decompressor has error types of its own.
            return storage.explain(error)
        return "the reading was stopped"

    def _keep(self, digested: Digested, hour: int, size: float) -> None:
        lows = np.frombuffer(digested.digests, ">u8")[1::2].astype(np.uint64)
        with self._lock:
            self._exported.add(lows.view(DIGEST))
            self._note_types(digested.types, hour)
            self._filled.update([hour] if digested.events else [])
            self._progress.events += digested.events
            self._progress.bytes_read += size
