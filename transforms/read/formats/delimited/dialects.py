"""How each warehouse quotes and escapes the cells of delimited text."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from transforms.core.arrays import places_in
from transforms.core.snowplow import ENRICHED_COLUMNS
from transforms.read.streams.text import MAX_ROW_BYTES

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_ROW_BYTES))


class Unfinished(Exception):
    """The record goes on in the next line."""


class Malformed(Exception):
    """A quote is where none can be."""


@dataclass(frozen=True)
class Dialect:
    """No quoting and no escapes. A null is read as an empty cell, in every dialect."""

    delimiter: str | None = None
    special: str | None = None
    """A line without this character splits at every delimiter."""
    columns: tuple[str, ...] = ()
    """A fixed layout, whose lines may leave out empty cells at their end."""
    end_marker: str | None = None
    null_cells: tuple[str, ...] = ()
    """Those that `split` leaves as they are."""

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        return text.split(delimiter)

    def goes_on(self, line: str, delimiter: str, padded: bool) -> bool:
        """Whether an unfinished record is still so after this line. Raises Malformed."""
        return False

    def ends_every_line(self, block: bytes) -> bool:
        """True only if, by the look of it, no record goes on past a line of these."""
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
        ends = places_in((data == ord("\n")) | (data == ord("\r")))
        quotes = places_in(data == ord(self.special))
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
    """The named dialect, or what it becomes with the warehouse's option to quote."""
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
