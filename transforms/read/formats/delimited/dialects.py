"""How each warehouse quotes and escapes the cells of delimited text."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from transforms.read.formats.delimited.snowplow import ENRICHED_COLUMNS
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

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        return text.split(delimiter)

    def goes_on(self, line: str, delimiter: str, padded: bool) -> bool:
        """Whether an unfinished record is still so after this line. Raises Malformed."""
        return False


@dataclass(frozen=True)
class Quoted(Dialect):
    """RFC 4180: a quote inside quotes is doubled."""

    special: str | None = '"'

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        try:
            reader = csv.reader([text], delimiter=delimiter, strict=True, skipinitialspace=padded)
            return next(reader) or [""]
        except csv.Error as error:
            raise Unfinished if "unexpected end" in str(error) else Malformed from None

    def goes_on(self, line: str, delimiter: str, padded: bool) -> bool:
        if '"' not in line:
            return True
        try:
            self.split('"' + line.rstrip("\r\n"), delimiter, padded)
        except Unfinished:
            return True
        return False


@dataclass(frozen=True)
class BackslashQuoted(Quoted):
    """A quote or a backslash inside quotes has a backslash before it."""

    def split(self, text: str, delimiter: str, padded: bool = False) -> list[str]:
        def doubled(cell: re.Match[str]) -> str:
            return re.sub(r'\\(["\\])', lambda pair: '""' if pair[1] == '"' else "\\", cell[0])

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
        escapes = {**self.escapes, **{same: same for same in ("\\", "\n", "\r", delimiter)}}
        separator = re.escape(delimiter)
        cells = re.findall(rf"(?s)((?:[^\\{separator}]++|\\.)*+){separator}", text + delimiter)

        def unescaped(cell: str) -> str:
            # Escaping is optional in some unloads, so an unknown pair is a literal backslash.
            return re.sub(r"(?s)\\(.)", lambda pair: escapes.get(pair[1], pair[0]), cell)

        return [
            cell if "\\" not in cell else "" if cell in self.nulls else unescaped(cell)
            for cell in cells
        ]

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
    "unquoted": Dialect(),
}
