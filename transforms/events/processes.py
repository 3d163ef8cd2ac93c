"""Parsing and mapping in helper processes, since a local run has only one worker."""

import queue
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import cast

from transforms.core.errors import RunStopped
from transforms.core.rows import RowSet, Unparsed
from transforms.events.encoder import Encoded, Encoder
from transforms.runtime.helper import Helper, spare_cores

_MOST_PROCESSES = 4


def useful_processes() -> int:
    return min(spare_cores(), _MOST_PROCESSES)


class MappingProcesses:
    """Gives results in the order of their rows."""

    def __init__(self, new_encoder: Callable[[], Encoder], count: int) -> None:
        self._threads = ThreadPoolExecutor(count, "ampfill-helper")
        self._pending: deque[Future[Encoded]] = deque()
        self._helpers = [Helper(partial(_encode_of, new_encoder)) for _ in range(count)]
        self._idle: queue.SimpleQueue[Helper] = queue.SimpleQueue()
        for helper in self._helpers:
            self._idle.put(helper)

    def submit(self, rows: RowSet | Unparsed) -> Iterator[Encoded]:
        self._pending.append(self._threads.submit(self._ask, rows))
        most = len(self._helpers) + 1
        while self._pending and (self._pending[0].done() or len(self._pending) > most):
            yield self._next()

    def drain(self) -> Iterator[Encoded]:
        while self._pending:
            yield self._next()

    def close(self) -> None:
        for helper in self._helpers:
            helper.close()
        self._threads.shutdown(cancel_futures=True)

    def _next(self) -> Encoded:
        try:
            return self._pending.popleft().result()
        except (EOFError, OSError):
            raise RunStopped(
                "A mapping process ended unexpectedly. If it ran out of memory, or the mapping "
                "cannot run in one, pass --processes 0."
            ) from None

    def _ask(self, rows: RowSet | Unparsed) -> Encoded:
        helper = self._idle.get()
        try:
            return cast(Encoded, helper(rows))
        finally:
            self._idle.put(helper)


def _encode_of(new_encoder: Callable[[], Encoder]) -> Callable[[RowSet | Unparsed], Encoded]:
    return new_encoder().encode
