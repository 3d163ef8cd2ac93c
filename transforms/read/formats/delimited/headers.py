"""Another header among the rows, as where files with different columns were joined."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from transforms.core.arrays import places_in
from transforms.core.columns import texts
from transforms.core.names import fold
from transforms.read.formats.delimited.cells import TIME_CELL

_NAME_OF_A_TIME = r"(?:\w*[_ ]|event)?(?:time|timestamp|date|datetime|ts)|\w+_at"
_NAME = re.compile(r"[^\W\d][\w .$-]{0,63}")


class Headers:
    def __init__(self, header: list[str], sample: list[list[str]]) -> None:
        self._names = {fold(name) for name in header} - {""}
        self._has_times = any(TIME_CELL.fullmatch(cell) for cells in sample for cell in cells)
        spellings = [".?".join(map(re.escape, name)) for name in sorted(self._names)[:50]]
        self._hint = "(?i)" + "|".join(spellings)

    def is_one(self, cells: list[str]) -> bool:
        """Most of its cells are the first header's, or one names a time where rows have one."""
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
        """Roughly split, the lines in which no cell begins with a digit."""
        lines = texts.lines_in(block if b"\n" in block else block.replace(b"\r", b"\n"))
        data, offsets = texts.buffer_of(lines)
        before = data[:-1]
        is_start = (before == delimiter.encode()[-1]) | (before == ord('"')) | (before == ord("\n"))
        are_numbers = np.append(data[:1] - ord("0") < 10, is_start & (data[1:] - ord("0") < 10))
        lines = lines.take(places_in(~np.logical_or.reduceat(are_numbers, offsets[:-1])))
        if not self._has_times:  # Then most lines may be left.
            lines = lines.filter(pc.match_substring_regex(lines, self._hint))
        for line in texts.to_list(lines):
            yield line.decode(errors="surrogateescape").split(delimiter)
