"""Reading an export's files on all cores, into the digests and the types that they show."""

import contextlib
import queue
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from pipeline.display.progress import ExportProgress
from pipeline.verification.digester import Digested, Digester, Stripe
from pipeline.verification.export import Fault, Faults, Part
from pipeline.verification.piles import Piles
from transforms.core.errors import RunStopped
from transforms.runtime import storage
from transforms.runtime.helper import Helper

DIGEST = np.dtype([("low", "u8")])
_CHUNK_BYTES = 1 << 20
_BYTES_FOR_HELPERS = 2_000_000
_EMPTY = Fault("The hour's files hold no event at all.", may_be_empty=True)

_Worker = Callable[[Stripe | bytes], Digested]


class Scanner:
    """Threads here read the files, so that no helper needs a bucket's client."""

    def __init__(
        self,
        shown: Piles,
        note_types: Callable[[set[str], int], None],
        has_keys: bool,
        processes: int,
        progress: ExportProgress,
    ) -> None:
        self._shown = shown
        self._note_types = note_types
        self._new_worker = partial(Digester, has_keys)
        self._processes = processes
        self._progress = progress
        self._helpers: list[Helper] = []
        self._lock = threading.Lock()
        self._is_stopping = False
        self._filled: set[int] = set()

    def scan(self, parts: list[Part]) -> Faults:
        total = sum(part.size for part in parts)
        self._progress.bytes_read, self._progress.bytes_planned = 0, total
        self._progress.hours_at_hand = len({part.hour for part in parts})
        if total >= _BYTES_FOR_HELPERS and not self._helpers:
            self._helpers = [Helper(self._new_worker) for _ in range(self._processes)]
        workers: list[_Worker] = [*self._helpers] or [self._new_worker()]
        tasks: queue.SimpleQueue[tuple[Part, Stripe]] = queue.SimpleQueue()
        for part in sorted(parts, key=lambda part: -part.size):
            # A file that is more than one core's share is inflated by several, and parsed in turns.
            stripes = max(1, round(len(workers) * part.size / max(total, 1)))
            for number in range(stripes):
                tasks.put((part, Stripe(number, stripes)))
        faults: Faults = {}
        with ThreadPoolExecutor(len(workers), "ampfill-export") as threads:
            try:
                list(threads.map(partial(self._work, tasks, faults), workers))
            except BaseException:
                self._is_stopping = True
                raise
        return {part.hour: _EMPTY for part in parts if part.hour not in self._filled} | faults

    def close(self) -> None:
        while self._helpers:
            self._helpers.pop().close()

    def _work(
        self, tasks: "queue.SimpleQueue[tuple[Part, Stripe]]", faults: Faults, worker: _Worker
    ) -> None:
        with contextlib.suppress(queue.Empty):
            while not self._is_stopping:
                part, stripe = tasks.get_nowait()
                if cause := self._read(part, stripe, worker):
                    name = storage.as_text(part.name)
                    faults[part.hour] = Fault(f"The file {name} cannot be read whole: {cause}.")

    def _read(self, part: Part, stripe: Stripe, worker: _Worker) -> str:
        """Gives what kept it from the file's end."""
        _asked(worker, stripe)
        try:
            with part.open() as file:
                while not self._is_stopping:
                    digested = _asked(worker, chunk := file.read(_CHUNK_BYTES))
                    self._keep(digested, part.hour, len(chunk) / stripe.of)
                    if not chunk:
                        return digested.fault
        except RunStopped:
            raise
        except Exception as error:  # Each client and decompressor has error types of its own.
            return storage.explain(error)
        return "the reading was stopped"

    def _keep(self, digested: Digested, hour: int, size: float) -> None:
        lows = np.frombuffer(digested.digests, ">u8")[1::2].astype(np.uint64)
        with self._lock:
            self._shown.add(lows.view(DIGEST))
            self._note_types(digested.types, hour)
            self._filled.update([hour] if digested.events else [])
            self._progress.events += digested.events
            self._progress.bytes_read += size


def _asked(worker: _Worker, message: Stripe | bytes) -> Digested:
    try:
        return worker(message)
    except (EOFError, OSError):
        raise RunStopped(
            "A helper process ended unexpectedly. If it ran out of memory, pass --processes 0."
        ) from None
