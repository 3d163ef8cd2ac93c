"""Reading ahead of the pipeline, into temporary files.

A server ends a connection that is left waiting, as it would be while the destination is down.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Generic, TypeVar

from ampfill.transforms.core.events import Page
from ampfill.transforms.runtime.spill import Spill

_T = TypeVar("_T")
_FILE_BYTES = 64_000_000
_AMPLE_BYTES = 1_000_000_000
"""With this many bytes waiting, it reads only often enough to keep the connection."""
_PAUSE_SECONDS = 0.5


class ReadAhead(Generic[_T]):
    """Reads on a thread. It gives each piece with its note, and then raises what ended it."""

    def __init__(
        self, pieces: Generator[tuple[bytes, _T], None, None], is_stopped: Callable[[], bool]
    ) -> None:
        self._pieces, self._is_stopped = pieces, is_stopped
        self._changed = threading.Condition()
        self._waiting: deque[tuple[Spill, Page, _T]] = deque()
        self._waiting_bytes = 0
        self._is_over = False
        self._failure: Exception | None = None

    def __iter__(self) -> Iterator[tuple[bytes, _T]]:
        reader = threading.Thread(target=self._read, name="ampfill-query", daemon=True)
        reader.start()
        try:
            while not self._is_stopped() and (not self._is_over or self._waiting):
                if piece := self._take():
                    yield piece
            if self._failure:
                raise self._failure
        finally:
            self._end()
            reader.join(4 * _PAUSE_SECONDS)  # A server may take hours over its first row.

    def _take(self) -> tuple[bytes, _T] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_over, _PAUSE_SECONDS)
            if not self._waiting:
                return None
            spill, page, note = self._waiting.popleft()
            self._waiting_bytes -= page.size
            self._changed.notify()
            return spill.take_bytes(page), note

    def _end(self) -> None:
        with self._changed:
            self._is_over = True
            while self._waiting:
                self._waiting.pop()[0].close()
            self._changed.notify()

    def _read(self) -> None:
        spill = Spill()
        try:
            with closing(self._pieces):
                for data, note in self._pieces:
                    with self._changed:
                        if self._is_over:
                            return
                        spill = Spill() if spill.size > _FILE_BYTES else spill
                        self._waiting.append((spill, spill.put_bytes(data), note))
                        self._waiting_bytes += len(data)
                        self._changed.notify()
                        self._changed.wait_for(self._has_room, _PAUSE_SECONDS)
        except Exception as error:
            self._failure = error
        finally:
            with self._changed:
                self._is_over = True
                self._changed.notify()

    def _has_room(self) -> bool:
        return self._is_over or self._waiting_bytes < _AMPLE_BYTES
