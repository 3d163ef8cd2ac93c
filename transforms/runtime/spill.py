"""Temporary files that keep memory bounded: pages of events or bytes, and a shuffle of records."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import concat_records
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import Events, Page, unpacked
from ampfill.transforms.core.receipts import SLOTS, Receipts

_PAGE_EVENTS = 2_000
_PAGE_BYTES = 1_000_000


class Spill:
    """A temporary file of pages. Each page is taken once, and the file goes away with the last."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._pages = 0
        self.size = 0

    def put(self, events: Events) -> list[Page]:
        parts = events.in_parts(_PAGE_EVENTS, _PAGE_BYTES)
        return [self.put_bytes(part.packed()) for part in parts]

    def take(self, page: Page) -> Events:
        return unpacked(self.take_bytes(page))

    def put_bytes(self, data: bytes) -> Page:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="ampfill-")  # noqa: SIM115
            self._file.seek(self.size)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise RunStopped(
                f"Cannot write a temporary file: {error.strerror}. Set TMPDIR to a folder "
                "with more room, and run the same command again."
            ) from None
        page = Page(self.size, len(data))
        self.size += len(data)
        self._pages += 1
        return page

    def read(self, span: Page) -> bytes:
        """Read any bytes of the file, and leave them there."""
        assert self._file is not None
        self._file.seek(span.offset)
        return self._file.read(span.size)

    def take_bytes(self, page: Page) -> bytes:
        data = self.read(page)
        self._pages -= 1
        if not self._pages:
            self.close()
        return data

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):  # After a failed write, it tries that again.
                self._file.close()
        self._file, self._pages, self.size = None, 0, 0


_HELD_BYTES = 4_000_000
_READ_BYTES = 32_000_000


class Shuffle:
    """Sorts records by slot through a temporary file, so that they come back a range at a time."""

    def __init__(
        self,
        kind: np.dtype[Any],
        slots: range = range(SLOTS),
        slots_of: Callable[[Receipts], NDArray[Any]] = itemgetter("slot"),
        ranges: int = 256,
    ) -> None:
        """The slots are cut into so many `ranges`, and a range is never cut further."""
        self._kind, self._slots_of = kind, slots_of
        self._edges = np.unique(np.linspace(slots.start, slots.stop, ranges + 1).astype(np.int64))
        self._held: list[Receipts] = []
        self._held_bytes = 0
        self._spill = Spill()
        self._offsets: list[NDArray[np.int64]] = []
        """For each write, where each range begins in the file, and where the last one ends."""

    def add(self, records: Receipts) -> None:
        self._held.append(records)
        self._held_bytes += records.nbytes
        if self._held_bytes >= _HELD_BYTES:
            self._write()

    def by_slots(self, at_once: int = 250_000) -> Iterator[tuple[range, Receipts]]:
        """Yield ranges of about `at_once` records. Each slot's records keep their order."""
        if not self._offsets:
            yield range(self._edges[0], self._edges[-1]), concat_records(self._held, self._kind)
            return
        for slots in self.ranges(at_once):
            yield slots, concat_records(list(self.read(slots)), self._kind)

    def ranges(self, at_once: int) -> Iterator[range]:
        """Cut the slots into ranges of about `at_once` records, of which there must be some."""
        self._write()
        sizes = np.diff(sum(self._offsets)) // self._kind.itemsize
        start, count = self._edges[0], 0
        for stop, size in zip(self._edges[1:], sizes, strict=True):
            if (count := count + size) >= at_once or stop == self._edges[-1]:
                yield range(start, stop)
                start, count = stop, 0

    def read(self, slots: range, part_bytes: int = _READ_BYTES) -> Iterator[Receipts]:
        """Yield, in parts, the records of a range that this shuffle or a like one has given."""
        self._write()
        first, last = self._edges.searchsorted([slots.start, slots.stop])
        data = bytearray()
        for offsets in self._offsets:
            data += self._spill.read(Page(offsets[first], offsets[last] - offsets[first]))
            if len(data) >= part_bytes:
                yield np.frombuffer(data, self._kind)
                data = bytearray()
        yield np.frombuffer(data, self._kind)

    def close(self) -> None:
        self._spill.close()

    def _write(self) -> None:
        if not self._held:
            return
        held, self._held, self._held_bytes = concat_records(self._held, self._kind), [], 0
        slots = self._slots_of(held).astype(np.uint16)
        order = np.argsort(slots, kind="stable")
        page = self._spill.put_bytes(held.take(order).tobytes())
        starts = slots[order].astype(np.int64).searchsorted(self._edges)
        self._offsets.append(page.offset + starts * self._kind.itemsize)
