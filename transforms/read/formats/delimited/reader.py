"""Delimited text: CSV, TSV and the warehouses' unloads."""

from collections.abc import Iterator

from transforms.core.errors import Refused, UsageError
from transforms.core.names import listed, show
from transforms.core.records import Notice, Row, RowSet
from transforms.read.formats.delimited import spreadsheet
from transforms.read.formats.delimited.cells import Line, Splitter, may_hold_rows
from transforms.read.formats.delimited.dialects import DIALECTS, Dialect, Unfinished
from transforms.read.formats.delimited.layout import (
    Layout,
    column_names,
    detect_layout,
    is_header,
    is_plausible_header,
)
from transforms.read.formats.delimited.snowplow import FEWEST_CELLS
from transforms.read.formats.file_part import ROWS_PER_SET, FilePart, Item
from transforms.read.streams.stream import BLOCK_BYTES, HEAD_BYTES, Stream
from transforms.read.streams.text import BrokenLine, LongLine, line_blocks, refuse_zeros

_SAMPLED_LINES = 200
# Not NA, which is a country and a region.
_NULL_WORDS = frozenset(
    {"NULL", "null", "None", "NaN", "nan", "NaT", "<NA>", "#N/A", "(null)", "<nil>"}
)


def recognises(head: bytes) -> bool:
    return b"\0" not in head[:1000].split(b"\n")[0]


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    head = [_decoded(line) for line in stream.head.splitlines(keepends=True)]
    if len(stream.head) >= HEAD_BYTES - 3 and len(head) > 1:
        head.pop()
    layout = detect_layout(head[:_SAMPLED_LINES], part.settings)
    may_be_legacy = not part.settings.encoding and spreadsheet.may_be_windows_1252("".join(head))
    asides: list[Item] = []
    builder = _RowBuilder(layout, part, may_be_legacy, asides)
    splitter = Splitter(layout.dialect, layout.delimiter, len(builder.columns), layout.padded)
    origin = part.origin("line")

    rows: list[Row] = []
    positions: list[int] = []
    size, has_rows = 0, False
    former: list[Row] = []
    unquoted = DIALECTS.get(part.settings.dialect or "", layout.dialect)
    for number, text, cells in splitter.records(_lines(stream, part, layout, asides)):
        try:
            if "\0" in text:
                refuse_zeros(text.encode(errors="surrogateescape"))
            if isinstance(cells, Refused):
                raise cells
            if ("\n" in text or "\r" in text) and may_hold_rows(cells, layout.delimiter):
                asides.append(Notice("rows_in_a_cell", f"{part.path} line {number}"))
            row = builder.row(text, cells)
            if row is not None:
                rows.append(row)
                positions.append(number)
                has_rows = True
                if unquoted is not layout.dialect:
                    former.append(_former_row(text, unquoted, layout, builder.columns))
        except Refused as refusal:
            raw = text.encode(errors="surrogateescape")
            asides.append(part.letter(refusal.reason, refusal.message, "line", number, raw))
        if asides:
            yield from asides
            asides.clear()
        size += len(text)
        if rows and (len(rows) >= ROWS_PER_SET or size > BLOCK_BYTES):
            yield RowSet(origin, rows, positions, builder.columns, former_rows=former or None)
            rows, positions, former, size = [], [], [], 0
    if rows:
        yield RowSet(origin, rows, positions, builder.columns, former_rows=former or None)
    yield from asides
    if not has_rows and not is_plausible_header(layout):
        raise UsageError(
            f"It gave no rows, and what was taken for its header is {show(''.join(head))}. If it "
            "is JSON, remove what stands before the first bracket. Otherwise check --format."
        )


def _former_row(text: str, dialect: Dialect, layout: Layout, columns: tuple[str, ...]) -> Row:
    """The first release took a warehouse's quotes for part of the cells."""
    try:
        return dict(zip(columns, dialect.split(text, layout.delimiter), strict=True))
    except (Unfinished, ValueError):
        return {}


def _decoded(line: bytes) -> str:
    return line.decode(errors="surrogateescape")


def _lines(stream: Stream, part: FilePart, layout: Layout, asides: list[Item]) -> Iterator[Line]:
    number = 1
    for block in line_blocks(stream):
        if isinstance(block, BrokenLine):
            asides.append(part.damage(block.cause, "line", number, block.beginning))
        elif isinstance(block, LongLine):
            asides.append(part.oversize("line", number, block.beginning))
            number += 1
        else:
            lines, skipped = block.splitlines(keepends=True), max(layout.first_line - number, 0)
            yield from enumerate(map(_decoded, lines[skipped:]), start=number + skipped)
            number += len(lines)


class _RowBuilder:
    def __init__(
        self, layout: Layout, part: FilePart, may_be_legacy: bool, asides: list[Item]
    ) -> None:
        self._layout = layout
        self._may_be_legacy = may_be_legacy
        self._asides = asides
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
        for repeat, original in self._repeats.items():
            if row[repeat] == row[original]:
                row[repeat] = ""
        return row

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
            self._asides.append(Notice(kind, f"{self._file}: {example}"))
