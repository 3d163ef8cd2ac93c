"""Working out a delimited file's dialect, delimiter and header, and noticing a later header."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from ampfill.transforms.core.arrays import indexes_of
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import fold, show
from ampfill.transforms.core.vendor_names import is_enriched_event
from ampfill.transforms.read.formats.delimited.dialects import (
    TIME_CELL,
    Dialect,
    Splitter,
    as_unloaded,
)
from ampfill.transforms.read.formats.file_part import ReadSettings

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 20
_LONGEST_NAME = 300
_MOST_COLUMNS = 10_000
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_NUMBER = re.compile(r"-?[\d.,]+")

NumberedRecords = list[tuple[int, list[str]]]
"""Records that are not blank, each with its line number."""


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    delimiter: str
    header: list[str]
    """The names as they are written, which may be empty or repeated."""
    first_line: int
    titles: list[str]
    padded: bool
    """Whether cells have spaces around them, as in `a, b, c`."""
    sample: list[list[str]]


def detect_layout(lines: list[str], settings: ReadSettings) -> Layout:
    numbered = list(enumerate(lines, start=1))
    hint = _SEPARATOR_HINT.fullmatch(lines[0].rstrip("\r\n")) if lines else None
    if hint:
        del numbered[0]
    is_snowplow = not settings.columns and any(map(is_enriched_event, lines[:1]))
    name = settings.dialect or ("snowplow" if is_snowplow else "csv")
    dialect = as_unloaded(name, settings.delimiter, lines)
    given = list(settings.columns or dialect.columns)

    def sample_with(delimiter: str) -> NumberedRecords:
        records = Splitter(dialect, delimiter, padded=True).records(numbered)
        return [
            (number, cells)
            for number, _, cells in records
            if isinstance(cells, list) and any(map(str.strip, cells))
        ]

    delimiter = (
        settings.delimiter
        or (hint and hint[1])
        or dialect.delimiter
        or max(_DELIMITERS, key=lambda candidate: _fit(sample_with(candidate), len(given)))
    )
    sample = sample_with(delimiter)
    rows = [cells for _, cells in sample]
    if not settings.dialect and "\x01" in "".join(lines[:1]) and delimiter != "\x01":
        raise UsageError("It is Hive or Athena text. Pass --dialect hive, and its --columns.")
    if (
        not settings.dialect
        and r"\N" not in settings.nulls
        and any(r"\N" in cells for cells in rows)
    ):
        raise UsageError(
            r"It has \N cells, which some warehouses write for null. Name its source with "
            "--dialect postgres, snowflake, redshift or hive, or keep them as text with "
            "--dialect csv."
        )
    if given:
        _check_width(sample, given, dialect)
        return Layout(dialect, delimiter, given, 2 if hint else 1, [], False, rows)

    index = header_index(sample)
    number, header = sample[index]
    titles = [line.strip() for at, line in numbered if at < number and line.strip(",;\t| \r\n")]
    written = lines[number - 1].rstrip("\r\n").split(delimiter)
    padded = len(written) > 1 and sum(name != name.strip() for name in written) >= len(written) / 2
    return Layout(dialect, delimiter, header, number, titles, padded, rows[index + 1 :])


def column_names(header: list[str]) -> tuple[list[str], dict[str, str]]:
    """Make a header's names unique, and say for each renamed repeat which name it repeats."""
    written = [name.strip().strip("\ufeff\u200b") for name in header]
    names: dict[str, None] = {}
    repeats, taken, copies = {}, set(written), Counter[str]()
    for position, name in enumerate(written, start=1):
        unique = name or f"column_{position}"
        while unique in names or (unique != name and unique in taken):
            copies[name] += 1
            unique = f"{name or 'column'}_{copies[name] + 1}"
        names[unique] = None
        if name and unique != name:
            repeats[unique] = name
    return list(names), repeats


def is_header(cells: list[str], header: list[str]) -> bool:
    return list(map(fold, cells)) == list(map(fold, header))


def is_plausible_header(layout: Layout) -> bool:
    """Whether a file with no rows has a real header. If that looks like data, it was misread."""
    names = [name.strip() for name in layout.header if name.strip()]
    is_odd = any(len(name) > _LONGEST_NAME or re.search(r'[{}]|":', name) for name in names)
    return not is_odd and 2 * len(set(names)) >= len(names) and len(names) <= _MOST_COLUMNS


def _usual_width(sample: NumberedRecords) -> tuple[int, int]:
    """The commonest number of cells, and how many records have it."""
    widths = Counter(len(cells) for _, cells in sample if len(cells) > 1)
    return max(widths.items(), key=lambda pair: (pair[1], pair[0]), default=(1, 0))


def _fit(sample: NumberedRecords, given_width: int) -> tuple[bool, int, int]:
    width, records = _usual_width(sample)
    return width == given_width, records, width


def _check_width(sample: NumberedRecords, given: list[str], dialect: Dialect) -> None:
    if sample and not dialect.columns and all(len(cells) != len(given) for _, cells in sample):
        raise UsageError(
            f"--columns names {len(given)} columns, but its lines have {_usual_width(sample)[0]} "
            "cells. Name every column, and check --dialect and --delimiter."
        )


def header_index(sample: NumberedRecords) -> int:
    """Find the header: the last line before the data that is as wide, after any title or notes."""
    if not sample:
        raise UsageError("No line of it can be split into cells. Check --dialect and --delimiter.")
    width = _usual_width(sample)[0]
    top = [[cell.strip() for cell in cells if cell.strip()] for _, cells in sample]
    top = top[: _MAX_TITLE_LINES + 1]
    widest = min(width, max(map(len, top)))
    index = next(at for at, filled in enumerate(top) if len(filled) > widest / 2)
    while (
        index + 1 < len(top)
        and len(top[index]) < width
        and len(top[index + 1]) > len(top[index])
        and len(sample[index][1]) != width
        and not _is_data(top[index + 1])
    ):
        index += 1
    if _is_data(top[index]):
        raise UsageError(
            f"It has no header: line {sample[index][0]} holds data, {show(top[index])}. Name its "
            "columns with --columns a,b,c and, for a warehouse unload, its --dialect."
        )
    return index


def _is_data(cells: list[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return any(map(TIME_CELL.fullmatch, cells)) or numbers > len(cells) / 2


_NAME_OF_A_TIME = r"(?:\w*[_ ]|event)?(?:time|timestamp|date|datetime|ts)|\w+_at"
_NAME = re.compile(r"[^\W\d][\w .$-]{0,63}")


class Headers:
    def __init__(self, header: list[str], sample: list[list[str]]) -> None:
        self._names = {fold(name) for name in header} - {""}
        self._has_times = any(TIME_CELL.fullmatch(cell) for cells in sample for cell in cells)
        spellings = [".?".join(map(re.escape, name)) for name in sorted(self._names)[:50]]
        self._hint = "(?i)" + "|".join(spellings)

    def is_one(self, cells: list[str]) -> bool:
        """Whether cells are a header.

        They are if most are in the first header, or if one names a time where rows have a time.
        """
        if any(cell[:1].isdigit() for cell in reversed(cells)):
            return False
        names = [name for cell in cells if (name := cell.strip().strip('\ufeff"'))]
        folded = set(map(fold, names))
        if len(folded & self._names) > max(1, len(folded) / 2):
            return True
        is_names = len(folded) == len(cells) and all(map(_NAME.fullmatch, names))
        names_a_time = any(re.fullmatch(_NAME_OF_A_TIME, one, re.IGNORECASE) for one in names)
        return self._has_times and len(names) > 1 and is_names and names_a_time

    def likely_in(self, block: bytes, delimiter: str) -> Iterator[list[str]]:
        """Yield, roughly split, the lines in which no cell begins with a digit."""
        lines = texts.lines_in(block if b"\n" in block else block.replace(b"\r", b"\n"))
        data, offsets = texts.buffer_of(lines)
        before = data[:-1]
        is_start = (before == delimiter.encode()[-1]) | (before == ord('"')) | (before == ord("\n"))
        are_numbers = np.append(data[:1] - ord("0") < 10, is_start & (data[1:] - ord("0") < 10))
        lines = lines.take(indexes_of(~np.logical_or.reduceat(are_numbers, offsets[:-1])))
        if not self._has_times:  # Then most lines may be left.
            lines = lines.filter(pc.match_substring_regex(lines, self._hint))
        for line in texts.to_list(lines):
            yield line.decode(errors="surrogateescape").split(delimiter)
