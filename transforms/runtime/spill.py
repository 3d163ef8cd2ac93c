"""Pages of events or bytes parked in a temporary file, to keep memory bounded."""

import contextlib
import tempfile
from typing import IO

from transforms.core.errors import RunStopped
from transforms.core.events import Events, Page, unpacked

_PAGE_EVENTS = 2_000
_PAGE_BYTES = 1_000_000


class Spill:
    """Each page is taken once. The file goes away when its last page is taken."""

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
        """Any bytes of the file, which stay there."""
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
