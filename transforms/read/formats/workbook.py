"""Excel and OpenDocument workbooks: the rows of one sheet."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from ampfill.transforms.core.arrays import Mask
from ampfill.transforms.core.columns.column import as_column
from ampfill.transforms.core.doubts import Doubt, Notice
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import fold, listed, show, suggestion
from ampfill.transforms.core.rows import RowSet, RowsOfLists
from ampfill.transforms.core.scalars import json_value
from ampfill.transforms.read.formats.delimited.layout import Headers, column_names, header_index
from ampfill.transforms.read.formats.file_part import ROWS_PER_SET, FilePart, Item
from ampfill.transforms.read.formats.workbook_xml import SheetDisplay, display_of
from ampfill.transforms.read.streams.compression import random_access
from ampfill.transforms.read.streams.stream import Damaged, Stream, Unreachable

MAX_UNPACKED_BYTES = 500_000_000
"""The largest workbook that is read, as a sheet is held in memory whole."""
_SAMPLED_ROWS = 200
_EXACT_DIGITS = 15
_Unread = list[tuple[range, range]]
"""Blocks of unread cells, each as its rows and its columns, from 0."""

FLAGS = ("columns", "sheet")


def recognises(head: bytes) -> bool:
    """Whether a file is a workbook in the old binary form. The other forms are zip files."""
    return head.startswith(b"\xd0\xcf\x11\xe0")


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    with random_access(stream) as file:
        yield from read_file(file, part)


def read_file(file: Any, part: FilePart) -> Iterator[Item]:
    sheet = _chosen_sheet(file, part.settings.sheet)
    if sheet is None:
        return
    display = display_of(file, sheet.name)
    unread = _unread_cells(sheet, display)
    # Rows come from the sheet's first, whichever the first filled one is.
    showing = {row + 1 for row, _ in display.unread} if display else set()
    filled = (
        (number, cells)
        for number, cells in enumerate(sheet.iter_rows(), 1)
        if number in showing or any(cell != "" for cell in cells)
    )
    top = list(islice(filled, _SAMPLED_ROWS))
    if part.settings.columns:
        header, start = list(part.settings.columns), 0
        if len(header) != len(top[0][1]):
            raise UsageError(f"--columns names {len(header)} columns, but it has {len(top[0][1])}.")
    else:
        texts = [(n, [str(_value(cell)) for cell in cells]) for n, cells in top]
        start = 1 + header_index(texts)
        header = texts[start - 1][1]
        if start > 1:
            yield Notice("title_skipped", f"{part.path}: {show(' '.join(texts[0][1]).strip())}")
    rows = _Rows(header, display, unread, sheet.start[1], part)
    sample = [[str(_value(cell)) for cell in cells] for _, cells in top[start:]]
    headers = None if part.settings.columns else Headers(header, sample)
    for number, cells in chain(top[start:], filled):
        is_text = all(type(cell) is str for cell in cells)
        if headers and is_text and headers.is_one(cells):
            yield from rows.taken()
            rows.header = cells
        elif rows.add(number, cells) >= ROWS_PER_SET:
            yield from rows.taken()
    yield from rows.taken()


def _unread_cells(sheet: Any, display: SheetDisplay | None) -> _Unread:
    """List the cells that show something which is not read. Of merged cells, only the first is."""
    blocks = [*(display.merged if display else ()), *(sheet.merged_cell_ranges or ())]
    found = [
        (range(row, row + 1), range(at, at + 1)) for row, at in (display.unread if display else ())
    ]
    for (top, left), (bottom, right) in blocks:
        found.append((range(top, top + 1), range(left + 1, right + 1)))
        found.append((range(top + 1, bottom + 1), range(left, right + 1)))
    return found


class _Rows:
    """Gathers the rows that lie under one header."""

    def __init__(
        self,
        header: list[str],
        display: SheetDisplay | None,
        unread: _Unread,
        first_column: int,
        part: FilePart,
    ) -> None:
        self.header = header
        self._texts, self._is_checked = display.texts if display else {}, display is not None
        self._unread, self._first_column, self._part = unread, first_column, part
        self._records: list[list[Any]] = []
        self._numbers: list[int] = []

    def add(self, number: int, cells: list[Any]) -> int:
        self._records.append(list(map(_value, cells)))
        self._numbers.append(number)
        return len(self._numbers)

    def taken(self) -> Iterator[Item]:
        records, numbers, self._records, self._numbers = self._records, self._numbers, [], []
        if not records:
            return
        names, repeats = column_names(self.header)
        if repeats:
            path = self._part.path
            yield Notice("repeated_column", f"{path}: {listed(repeats)}", path)
        for number, record in zip(numbers, records, strict=True):
            for place, value in enumerate(record if self._texts else ()):
                text = self._texts.get((number - 1, place + self._first_column), str(value))
                if text != str(value):
                    record[place] = text
        cells, origin = as_column(RowsOfLists(names, records)), self._part.origin("row")
        rows = RowSet(origin, cells, np.array(numbers), tuple(names))
        yield replace(rows, doubts=self._doubts(rows))

    def _doubts(self, rows: RowSet) -> dict[Doubt, Mask]:
        found = {} if self._is_checked else {Doubt("cells_unchecked"): np.ones(len(rows), bool)}
        at = rows.positions - 1
        for down, across in self._unread:
            if (applies := (down.start <= at) & (at < down.stop)).any():
                for place, name in enumerate(rows.columns, self._first_column):
                    if place in across:
                        doubt = Doubt("cells_not_read", name)
                        found[doubt] = applies | found.get(doubt, False)
        return found


def _chosen_sheet(file: Any, wanted: str | None) -> Any:
    import python_calamine as calamine

    try:
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        visible = calamine.SheetVisibleEnum.Visible
        names = [one.name for one in book.sheets_metadata if wanted or one.visible == visible]
        named = [name for name in names if wanted is None or fold(name) == fold(wanted)]
        with_data = [name for name in named if book.get_sheet_by_name(name).height]
    except Unreachable:
        raise
    except calamine.PasswordError:
        raise UsageError("The workbook has a password. Save a copy without one.") from None
    except (calamine.CalamineError, OSError) as error:
        raise Damaged(f"it is not a whole workbook: {error}") from None
    if wanted and not named:
        raise UsageError(f"It has no sheet {show(wanted)}. {suggestion(wanted, names)}")
    if with_data[1:]:
        raise UsageError(
            f"Several of its sheets hold data: {listed(with_data)}. Name one with --sheet."
        )
    return book.get_sheet_by_name(with_data[0]) if with_data else None


def _value(cell: Any) -> Any:
    if type(cell) is float and cell.is_integer():
        # Excel keeps 15 digits, so a longer id has lost its end. As a float, it is refused.
        return int(cell) if abs(cell) < 10**_EXACT_DIGITS else cell
    return json_value(cell, Counter())
