"""A record's cells as a row."""

import csv
from dataclasses import replace
from itertools import chain, repeat
from operator import itemgetter

from transforms.core.errors import Refused
from transforms.core.names import listed, show
from transforms.core.records import Notice, Row
from transforms.read.formats.delimited import spreadsheet
from transforms.read.formats.delimited.dialects import Quoted
from transforms.read.formats.delimited.layout import Layout, column_names, is_header
from transforms.read.formats.delimited.snowplow import FEWEST_CELLS
from transforms.read.formats.file_part import FilePart

# Not NA, which is a country and a region.
_NULL_WORDS = frozenset(
    {"NULL", "null", "None", "NaN", "nan", "NaT", "<NA>", "#N/A", "(null)", "<nil>"}
)


class RowBuilder:
    def __init__(self, layout: Layout, part: FilePart, may_be_legacy: bool) -> None:
        self._layout = replace(layout, sample=[])
        self._may_be_legacy = may_be_legacy
        self.notices: list[Notice] = []
        self._file = part.origin("line").file
        self._warned: set[str] = set()
        self._header = self._recoded(layout.header)
        self._header_spellings = {self._header[0], layout.header[0]}
        names, self._repeats = column_names(self._header)
        self.columns = tuple(names)
        decimal = part.settings.decimal or ("comma" if layout.delimiter == ";" else "point")
        self._commas = spreadsheet.DecimalCommas(layout.sample) if decimal == "comma" else None
        self._commas_guessed = not part.settings.decimal
        self._is_first = True
        self._null_words = _NULL_WORDS - {*part.settings.nulls}
        if layout.titles:
            self._warn("title_skipped", show(layout.titles[0]))
        if self._repeats:
            self._warn("repeated_column", listed(self._repeats))

    def row(self, text: str, cells: list[str]) -> Row | None:
        """None for a blank line, and for the header, also where joined files repeat it."""
        if not text.isascii():
            cells = self._recoded(cells)
        first = cells[0]
        if not first.strip("\x1a \t") and not "".join(cells).strip("\x1a \t"):
            return None
        if self._is_first or first in self._header_spellings or first[:1] == "\ufeff":
            self._is_first = False
            if is_header(cells, self._header):
                return None
        if len(cells) != len(self.columns):
            cells = self._fitted(cells)
        if self._layout.padded:
            cells = [cell.strip() for cell in cells]
        if nulls := self._layout.dialect.null_cells:
            cells = ["" if cell in nulls else cell for cell in cells]
        if self._null_words and not self._null_words.isdisjoint(cells):
            self._warn("null_words", min(self._null_words.intersection(cells)))
            self._null_words = frozenset()
        if self._commas:
            cells = self._with_decimal_points(cells, self._commas)
        row = dict(zip(self.columns, cells, strict=False))
        for renamed, original in self._repeats.items():
            if row[renamed] == row[original]:
                row[renamed] = ""
        return row

    def plain_rows(self, block: bytes) -> list[Row] | None:
        """What `row` would give for each line, if it would have nothing to mend in any."""
        layout = self._layout
        if layout.padded or self._commas or self._repeats or b"\0" in block:
            return None
        records = self._records_in(block)
        if not records or set(map(len, records)) != {len(self.columns)}:
            return None
        firsts = set(map(itemgetter(0), records))
        is_blank = any(not first.strip("\x1a \t") for first in firsts) and not all(
            any(cell.strip("\x1a \t") for cell in cells) for cells in records
        )
        has_header = not firsts.isdisjoint(self._header_spellings) or any(
            first[:1] == "\ufeff" for first in firsts
        )
        words = {*self._null_words, *layout.dialect.null_cells}
        if is_blank or has_header or (words and not words.isdisjoint(chain.from_iterable(records))):
            return None
        return list(map(dict, map(zip, repeat(self.columns), records)))

    def _records_in(self, block: bytes) -> list[list[str]] | None:
        dialect, delimiter = self._layout.dialect, self._layout.delimiter
        try:
            lines = list(map(bytes.decode, block.splitlines()))
            if dialect.special is None or dialect.special.encode() not in block:
                return list(map(str.split, lines, repeat(delimiter)))
            if type(dialect) is not Quoted:
                return None
            records = list(
                csv.reader(lines, delimiter=delimiter, quotechar=dialect.special, strict=True)
            )
        except (UnicodeDecodeError, csv.Error):
            return None
        return records if len(records) == len(lines) else None

    def _fitted(self, cells: list[str]) -> list[str]:
        width = len(self.columns)
        fewest = FEWEST_CELLS if self._layout.dialect.columns else width
        while fewest > 1 and not self._header[fewest - 1].strip():
            fewest -= 1
        if len(cells) < fewest or any(map(str.strip, cells[width:])):
            raise Refused(
                "wrong_cell_count",
                f"The line has {len(cells)} cells, but there are {width} columns. Correct the "
                "line, or check --dialect and --delimiter.",
            )
        return cells[:width] + [""] * (width - len(cells))

    def _recoded(self, cells: list[str]) -> list[str]:
        if not any(map(spreadsheet.has_undecoded_bytes, cells)):
            return cells
        cells = spreadsheet.from_windows_1252(cells, self._may_be_legacy)
        self._warn("encoding_guessed", show(next(cell for cell in cells if not cell.isascii())))
        return cells

    def _with_decimal_points(
        self, cells: list[str], commas: spreadsheet.DecimalCommas
    ) -> list[str]:
        rewritten = commas.rewritten(cells)
        if self._commas_guessed and rewritten != cells:
            old, new = next((a, b) for a, b in zip(cells, rewritten, strict=True) if a != b)
            self._warn("decimal_comma", f"{old} read as {new}")
        return rewritten

    def _warn(self, kind: str, example: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self.notices.append(Notice(kind, f"{self._file}: {example}", self._file))
