"""Lines to records of cells. A stray quote costs its own line and no other."""

import re
from collections import deque
from collections.abc import Iterable, Iterator

from transforms.core.errors import Refused
from transforms.read.formats.delimited.dialects import Dialect, Malformed, Unfinished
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
        self._width = width
        self._padded = padded

    def records(self, lines: Iterable[Line]) -> Iterator[Record]:
        fresh = iter(lines)
        again: deque[Line] = deque()

        def next_line() -> Line | None:
            return again.popleft() if again else next(fresh, None)

        special, delimiter = self._dialect.special, self._delimiter
        for number, line in iter(next_line, None):
            text = line.rstrip("\r\n")
            if special is None or special not in text:
                yield number, text, text.split(delimiter)
            elif text != self._dialect.end_marker:
                followers: list[Line] = []
                try:
                    text, cells = self._split(line, iter(next_line, None), followers)
                    yield number, text, cells
                except Refused as refusal:
                    again.extendleft(reversed(followers))
                    yield number, text, refusal

    def _split(
        self, first: str, following: Iterator[Line], taken: list[Line]
    ) -> tuple[str, list[str]]:
        """Split a record, adding to `taken` each further line that it needs."""
        parts, size = [first], len(first)
        while True:
            text = "".join(parts).rstrip("\r\n")
            try:
                cells = self._dialect.split(text, self._delimiter, self._padded)
                if not taken or self._is_one_row(cells):
                    return text, cells
                break
            except Malformed:
                if taken:
                    break
                message = f"A quoted cell goes on after its closing quote. {_QUOTE_FIX}"
                raise Refused("invalid_quoting", message) from None
            except Unfinished:
                pass
            for line in following:
                taken.append(line)
                parts.append(line[1])
                size += len(line[1])
                if size > MAX_ROW_BYTES or not self._dialect.cannot_finish(line[1]):
                    break
            else:
                break
            if size > MAX_ROW_BYTES:
                break
        message = f"A quote or escape that opens on this line is not closed. {_QUOTE_FIX}"
        raise Refused("invalid_quoting", message)

    def _is_one_row(self, cells: list[str]) -> bool:
        """Two stray quotes can pair up. The cell between them then holds a row, time and all."""
        if not self._width:
            return True
        if len(cells) < self._width or any(cells[self._width :]):
            return False
        broken = [cell for cell in cells if "\n" in cell or "\r" in cell]
        inner = (re.split(rf"[\r\n]+|{re.escape(self._delimiter)}", cell) for cell in broken)
        return not any(
            len(held) > self._width and any(map(TIME_CELL.fullmatch, held)) for held in inner
        )
