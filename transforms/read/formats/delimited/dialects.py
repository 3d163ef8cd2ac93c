"""How each warehouse quotes and escapes delimited text, and how its lines split into cells.

Splitting takes linear time, and a quote that is not closed costs only its own line.
"""

import contextlib
import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ampfill.transforms.core.arrays import indexes_of
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.vendor_names import ENRICHED_COLUMNS
from ampfill.transforms.read.streams.stream import MAX_ROW_BYTES

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_ROW_BYTES))


class Unfinished(Exception):
    """The record goes on in the next line."""


class Malformed(Exception):
    """A quote is where none can be."""


@dataclass(frozen=True)
class Dialect:
    """A dialect with no quoting and no escapes. Every dialect reads a null as an empty cell."""

    delimiter: str | None = None
    special: str | None = None
    """A line without this character splits at every delimiter."""
    columns: tuple[str, ...] = ()
    """The names of a fixed layout, whose lines may leave out empty cells at their end."""
    end_marker: str | None = None
    null_cells: tuple[str, ...] = ()
    """The spellings of null that `split` does not turn into empty cells itself."""

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        return text.split(delimiter)

    def goes_on(self, line: str, delimiter: str, padded: bool) -> bool:
        """Whether an unfinished record is still so after this line. Raises Malformed."""
        return False

    def ends_every_line(self, block: bytes) -> bool:
        """Whether, by the look of it, no record in the block goes on past the end of its line."""
        return self.special is None or self.special.encode() not in block


@dataclass(frozen=True)
class Quoted(Dialect):
    """RFC 4180: a quote inside quotes is doubled."""

    special: str = '"'

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        try:
            reader = csv.reader(
                [text],
                delimiter=delimiter,
                quotechar=self.special,
                strict=True,
                skipinitialspace=padded,
            )
            return next(reader) or [""]
        except csv.Error as error:
            raise Unfinished if "unexpected end" in str(error) else Malformed from None

    def goes_on(self, line: str, delimiter: str, padded: bool) -> bool:
        if self.special not in line:
            return True
        try:
            self.split(self.special + line.rstrip("\r\n"), delimiter, padded)
        except Unfinished:
            return True
        return False

    def ends_every_line(self, block: bytes) -> bool:
        if super().ends_every_line(block):
            return True
        data = np.frombuffer(block, np.uint8)
        ends = indexes_of((data == ord("\n")) | (data == ord("\r")))
        quotes = indexes_of(data == ord(self.special))
        is_paired = not len(quotes) % 2 and not np.any(quotes.searchsorted(ends) % 2)
        return is_paired and b"\\" + self.special.encode() not in block


@dataclass(frozen=True)
class BackslashQuoted(Quoted):
    """A quote or a backslash inside quotes has a backslash before it."""

    also_escaped: str = ""

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        pairs = rf'\\(["\\{re.escape(self.also_escaped)}])'

        def doubled(cell: re.Match[str]) -> str:
            return re.sub(pairs, lambda pair: '""' if pair[1] == '"' else pair[1], cell[0])

        quoted_cell = rf'(?s)(?<![^{re.escape(delimiter)}])"(?:[^"\\]++|\\.|"")*+'
        return super().split(re.sub(quoted_cell, doubled, text), delimiter, padded)


@dataclass(frozen=True)
class Escaped(Dialect):
    """No quoting: a backslash goes before a delimiter, a line break or another backslash."""

    special: str | None = "\\"
    nulls: tuple[str, ...] = (r"\N",)
    escapes: Mapping[str, str] = field(default_factory=dict)

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        if self.goes_on(text, delimiter, padded):
            raise Unfinished
        separator = re.escape(delimiter)
        cells = re.findall(rf"(?s)((?:[^\\{separator}]++|\\.)*+){separator}", text + delimiter)

        return [
            cell
            if "\\" not in cell
            else ""
            if cell in self.nulls
            else self.unescaped(cell, delimiter)
            for cell in cells
        ]

    def unescaped(self, cell: str, delimiter: str) -> str:
        escapes = {**self.escapes, **{same: same for same in ("\\", "\n", "\r", delimiter)}}
        # Escaping is optional in some unloads, so an unknown pair is a literal backslash.
        return re.sub(r"(?s)\\(.)", lambda pair: escapes.get(pair[1], pair[0]), cell)

    def goes_on(self, line: str, delimiter: str, padded: bool) -> bool:
        line = line.rstrip("\r\n")
        return (len(line) - len(line.rstrip("\\"))) % 2 == 1


_CONTROL_ESCAPES = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v"}
_QUOTE_ESCAPES = {'"': '"', "'": "'"}

DIALECTS: dict[str, Dialect] = {
    "csv": Quoted(),
    "bigquery": Quoted(","),
    "snowflake": Escaped(",", nulls=(r"\N", r"\\N"), escapes=_QUOTE_ESCAPES),
    "redshift": Escaped("|", escapes=_QUOTE_ESCAPES),
    "postgres": Escaped("\t", escapes=_CONTROL_ESCAPES, end_marker="\\."),
    "spark": BackslashQuoted(","),
    "snowplow": Dialect("\t", columns=ENRICHED_COLUMNS),
    "hive": Dialect("\x01", null_cells=(r"\N",)),
    "unquoted": Dialect(),
}
_UNQUOTED_VALUE = r"[-+\d.:eETZ ]*|(?i:true|false|null)|\\\\?N"


def as_unloaded(name: str, delimiter: str | None, lines: list[str]) -> Dialect:
    """Return the named dialect, or what it becomes with the warehouse's option to quote."""
    dialect, text = DIALECTS[name], "".join(lines)
    if not isinstance(dialect, Escaped):
        return dialect
    separator = delimiter or dialect.delimiter or ""
    if name != "snowflake" and not delimiter and "," in text and separator not in text:
        return Quoted(",")  # FORMAT CSV
    nulls, between = dialect.nulls, re.escape(separator)
    # When a warehouse quotes, it quotes all text. Otherwise a quote is part of a value.
    for quote in "\"'" if name == "snowflake" else '"':
        inside = rf"[^{quote}]|{quote}{quote}" if name == "snowflake" else r'[^"\\]|""|\\.'
        cell = (
            rf"(?>{quote}(?:{inside})*+(?:{quote}|\Z)|(?:{_UNQUOTED_VALUE})(?={between}|[\r\n]|\Z))"
        )
        rows = re.compile(rf"(?s)(?:{cell}(?:{between}|\r?\n|\Z))*+")
        # Some unloads leave the header bare.
        if any(quote in part and rows.fullmatch(part) for part in (text, "".join(lines[1:]))):
            if name == "redshift":
                return BackslashQuoted(
                    separator, null_cells=nulls, also_escaped=f"{separator}\n\r'"
                )
            return Quoted(separator, quote, null_cells=nulls)
    return dialect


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
        """Split lines into records. `more` gives further lines if the last record needs them."""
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
        """Add a record's further lines to `taken`, and return whether the record ends."""
        for line in following:
            taken.append(line)
            size += len(line[1])
            if size > MAX_ROW_BYTES:
                return False
            if not self._dialect.goes_on(line[1], self._delimiter, self._padded):
                return True
        return False

    def _misfit(self, first: int, last: int, cells: int) -> Refused:
        """Refuse several lines as one row, as the inner ones may be a cell's text."""
        return Refused(
            "invalid_quoting",
            f"Quotes join lines {first} to {last} into one row of {cells} cells, but there are "
            f"{self.width} columns. {_QUOTE_FIX}",
        )


def may_hold_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell may hold whole rows.

    Two stray quotes can pair up. Each line between them then has as many delimiters as a row.
    """
    between = len(cells) - 1
    for lines in (cell.splitlines() for cell in cells if "\n" in cell or "\r" in cell):
        counts = [line.count(delimiter) for line in lines] or [0]
        if between and (between in counts[1:-1] or counts[0] + counts[-1] == between):
            return True
    return False
