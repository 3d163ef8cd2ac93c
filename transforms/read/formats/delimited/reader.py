"""Delimited text: CSV, TSV and the warehouses' unloads."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

from transforms.core.errors import Refused, UsageError
from transforms.core.names import show
from transforms.core.records import DeadLetter, Notice, Row, RowSet, Unparsed
from transforms.read.formats.delimited import spreadsheet
from transforms.read.formats.delimited.cells import Line, Splitter, may_hold_rows
from transforms.read.formats.delimited.dialects import DIALECTS, Unfinished
from transforms.read.formats.delimited.layout import (
    Layout,
    detect_layout,
    is_plausible_header,
)
from transforms.read.formats.delimited.rows import RowBuilder
from transforms.read.formats.file_part import ROWS_PER_SET, FilePart, Item
from transforms.read.streams.stream import BLOCK_BYTES, HEAD_BYTES, Stream
from transforms.read.streams.text import (
    BrokenLine,
    LongLine,
    count_line_ends,
    line_blocks,
    refuse_zeros,
)

_SAMPLED_LINES = 200
_T = TypeVar("_T")


def recognises(head: bytes) -> bool:
    return b"\0" not in head[:1000].split(b"\n")[0]


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    head = [_decoded(line) for line in stream.head.splitlines(keepends=True)]
    if len(stream.head) >= HEAD_BYTES - 3 and len(head) > 1:
        head.pop()
    layout = detect_layout(head[:_SAMPLED_LINES], part.settings)
    may_be_legacy = not part.settings.encoding and spreadsheet.may_be_windows_1252("".join(head))
    reader = _LineReader(layout, part, may_be_legacy)
    asides: list[Item] = []
    blocks = _blocks(stream, part, asides)

    def more() -> list[Line]:
        return next((_lines(*one, layout) for one in blocks), [])

    for number, block in blocks:
        yield from _taken(asides)
        # The first rows are read here, to know that the file has any.
        if reader.has_rows and layout.dialect.ends_every_line(block):
            yield Unparsed(partial(reader.read_block, number, block))
        else:
            yield from reader.read(_lines(number, block, layout), more)
    yield from asides
    if not reader.has_rows:
        yield from reader.read([])
        if not is_plausible_header(layout):
            raise UsageError(
                f"It gave no rows, and what was taken for its header is {show(''.join(head))}. If "
                "it is JSON, remove what stands before the first bracket. Otherwise check --format."
            )


def _taken(items: list[_T]) -> list[_T]:
    taken, items[:] = items[:], []
    return taken


class _LineReader:
    def __init__(self, layout: Layout, part: FilePart, may_be_legacy: bool) -> None:
        self._builder = RowBuilder(layout, part, may_be_legacy)
        self._layout = replace(layout, sample=[])
        self._part = part
        width = len(self._builder.columns)
        self._splitter = Splitter(layout.dialect, layout.delimiter, width, layout.padded)
        self.has_rows = False

    def read_block(self, number: int, block: bytes) -> Iterator[RowSet | DeadLetter | Notice]:
        """For lines that each hold a whole record."""
        rows = self._builder.plain_rows(block)
        if rows is None or self._has_former_rows:
            return self.read(_lines(number, block, self._layout))
        return iter([self._row_set(rows, range(number, number + len(rows)), [])])

    def read(
        self, lines: list[Line], more: Callable[[], list[Line]] = list
    ) -> Iterator[RowSet | DeadLetter | Notice]:
        builder, part, layout = self._builder, self._part, self._layout
        rows: list[Row] = []
        former: list[Row] = []
        positions: list[int] = []
        size = 0
        for number, text, cells in self._splitter.records(lines, more):
            try:
                if "\0" in text:
                    refuse_zeros(text.encode(errors="surrogateescape"))
                if isinstance(cells, Refused):
                    raise cells
                if ("\n" in text or "\r" in text) and may_hold_rows(cells, layout.delimiter):
                    yield Notice("rows_in_a_cell", f"{part.path} line {number}")
                if (row := builder.row(text, cells)) is not None:
                    rows.append(row)
                    positions.append(number)
                    self.has_rows = True
                    if self._has_former_rows:
                        former.append(self._former_row(text))
            except Refused as refusal:
                raw = text.encode(errors="surrogateescape")
                yield part.letter(refusal.reason, refusal.message, "line", number, raw)
            size += len(text)
            if rows and (len(rows) >= ROWS_PER_SET or size > BLOCK_BYTES):
                yield self._row_set(rows, positions, former)
                rows, positions, former, size = [], [], [], 0
        yield from _taken(builder.notices)
        if rows:
            yield self._row_set(rows, positions, former)

    def _row_set(self, rows: list[Row], positions: Sequence[int], former: list[Row]) -> RowSet:
        origin, columns = self._part.origin("line"), self._builder.columns
        return RowSet(origin, rows, positions, columns, former_rows=former or None)

    @cached_property
    def _has_former_rows(self) -> bool:
        return (
            DIALECTS.get(self._part.settings.dialect or "", self._layout.dialect)
            != self._layout.dialect
        )

    def _former_row(self, text: str) -> Row:
        """The first release took a warehouse's quotes for part of the cells."""
        dialect = DIALECTS[self._part.settings.dialect or ""]
        try:
            return dict(
                zip(self._builder.columns, dialect.split(text, self._layout.delimiter), strict=True)
            )
        except (Unfinished, ValueError):
            return {}


def _decoded(line: bytes) -> str:
    return line.decode(errors="surrogateescape")


def _blocks(stream: Stream, part: FilePart, asides: list[Item]) -> Iterator[tuple[int, bytes]]:
    """Each with the number of its first line."""
    number = 1
    for block in line_blocks(stream):
        if isinstance(block, BrokenLine):
            asides.append(part.damage(block.cause, "line", number, block.beginning))
        elif isinstance(block, LongLine):
            asides.append(part.oversize("line", number, block.beginning))
            number += 1
        else:
            yield number, block
            number += count_line_ends(block)


def _lines(number: int, block: bytes, layout: Layout) -> list[Line]:
    lines, skipped = block.splitlines(keepends=True), max(layout.first_line - number, 0)
    return list(enumerate(map(_decoded, lines[skipped:]), start=number + skipped))
