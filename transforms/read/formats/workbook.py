"""Excel and OpenDocument workbooks."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from transforms.core.errors import UsageError
from transforms.core.names import fold, listed, show, suggestion
from transforms.core.records import Notice
from transforms.core.rows import RowSet
from transforms.read.formats.delimited.layout import column_names, header_index
from transforms.read.formats.file_part import ROWS_PER_SET, FilePart, Item
from transforms.read.streams.compression import random_access
from transforms.read.streams.stream import Damaged, Stream, Unreachable
from transforms.read.typed_values import json_value

MAX_UNPACKED_BYTES = 500_000_000
"""A sheet is held in memory whole."""
_SAMPLED_ROWS = 200
_EXACT_DIGITS = 15


def recognises(head: bytes) -> bool:
    """The old binary form. The others are zip files."""
    return head.startswith(b"\xd0\xcf\x11\xe0")


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    with random_access(stream) as file:
        yield from read_file(file, part)


def read_file(file: Any, part: FilePart) -> Iterator[Item]:
    sheet = _chosen_sheet(file, part.settings.sheet)
    if sheet is None:
        return
    # Rows come from the sheet's first, whichever the first filled one is.
    filled = (
        (n, cells) for n, cells in enumerate(sheet.iter_rows(), 1) if any(c != "" for c in cells)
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
    names, repeats = column_names(header)
    if repeats:
        yield Notice("repeated_column", f"{part.path}: {listed(repeats)}")
    some = top[start:] or list(islice(filled, ROWS_PER_SET))
    while some:
        rows = [dict(zip(names, map(_value, cells), strict=False)) for _, cells in some]
        yield RowSet.of(part.origin("row"), rows, [number for number, _ in some], tuple(names))
        some = list(islice(filled, ROWS_PER_SET))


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
