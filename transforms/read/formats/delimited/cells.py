"""Lines to records of cells, in linear time. A quote that is not closed costs only its line."""

import contextlib
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from transforms.core.errors import Refused
from transforms.read.formats.delimited.dialects import Dialect, Malformed, Quoted, Unfinished
from transforms.read.streams.text import MAX_ROW_BYTES

Line = tuple[int, str]
Record = tuple[int, str, list[str] | Refused]
"""The first line's number, the record's text, and its cells or why it has none."""

TIME_CELL = re.compile(
    r"\d{4}-\d\d-\d\d[-+:.\d TZUC]*|\d\d?[/.]\d\d?[/.]\d{4}[:\d APM]*|\d{9,}(\.\d+)?"
)
_QUOTE_FIX = "Correct the line, or name the file's quoting with --dialect (`unquoted` for none)."


class Splitter:
    def __init__(
        self, dialect: Dialect, delimiter: str, width: int = 0, padded: bool = False
    ) -> None:
        self._dialect = dialect
        self._delimiter = delimiter
        self.width = width
        self._padded = padded
        # What a line does to an unfinished record does not depend on where that began. So once
        # one has failed at a line, every record that would go on to that line fails too.
        self._doomed_until = 0

    def records(
        self, lines: Iterable[Line], more: Callable[[], Iterable[Line]] = tuple
    ) -> Iterator[Record]:
        """`more` gives further lines, when a record is not finished by the last of these."""
        waiting = deque(lines)

        def next_line() -> Line | None:
            if not waiting:
                waiting.extend(more())
            return waiting.popleft() if waiting else None

        special, delimiter = self._dialect.special, self._delimiter
        while waiting:
            number, line = waiting.popleft()
            text = line.rstrip("\r\n")
            if special is None or special not in text:
                yield number, text, text.split(delimiter)
            elif text != self._dialect.end_marker:
                followers: list[Line] = []
                try:
                    yield number, *self._split(number, line, iter(next_line, None), followers)
                except Refused as refusal:
                    self._doomed_until = followers[-1][0] if followers else self._doomed_until
                    waiting.extendleft(reversed(followers))
                    yield number, text, refusal

    def goes_on(self, line: str) -> bool:
        """Whether a record that begins with this line is not finished by it."""
        try:
            self._dialect.split(line.rstrip("\r\n"), self._delimiter, self._padded)
        except (Unfinished, Malformed) as error:
            return isinstance(error, Unfinished)
        return False

    def _split(
        self, number: int, first: str, following: Iterator[Line], taken: list[Line]
    ) -> tuple[str, list[str] | Refused]:
        """Split a record, adding to `taken` each further line that it needs."""
        text = first.rstrip("\r\n")
        try:
            return text, self._dialect.split(text, self._delimiter, self._padded)
        except Malformed:
            message = f"A quoted cell goes on after its closing quote. {_QUOTE_FIX}"
            raise Refused("invalid_quoting", message) from None
        except Unfinished:
            pass
        with contextlib.suppress(Malformed, Unfinished):
            if number >= self._doomed_until and self._take_rest(len(first), following, taken):
                text = "".join([first, *(line for _, line in taken)]).rstrip("\r\n")
                cells = self._dialect.split(text, self._delimiter, self._padded)
                if not self.width or (len(cells) >= self.width and not any(cells[self.width :])):
                    return text, cells
                if isinstance(self._dialect, Quoted):
                    return text, self._misfit(number, taken[-1][0], len(cells))
        message = f"A quote or escape that opens on this line is not closed. {_QUOTE_FIX}"
        raise Refused("invalid_quoting", message)

    def _take_rest(self, size: int, following: Iterator[Line], taken: list[Line]) -> bool:
        """Whether the record ends."""
        for line in following:
            taken.append(line)
            size += len(line[1])
            if size > MAX_ROW_BYTES:
                return False
            if not self._dialect.goes_on(line[1], self._delimiter, self._padded):
                return True
        return False

    def _misfit(self, first: int, last: int, cells: int) -> Refused:
        """Its inner lines may be a cell's text, and so must not be read as rows."""
        return Refused(
            "invalid_quoting",
            f"Quotes join lines {first} to {last} into one row of {cells} cells, but there are "
            f"{self.width} columns. {_QUOTE_FIX}",
        )


def may_hold_rows(cells: list[str], delimiter: str) -> bool:
    """Two stray quotes can pair up. The cell between them then has a row's delimiters a line."""
    between = len(cells) - 1
    for lines in (cell.splitlines() for cell in cells if "\n" in cell or "\r" in cell):
        counts = [line.count(delimiter) for line in lines] or [0]
        if between and (between in counts[1:-1] or counts[0] + counts[-1] == between):
            return True
    return False
