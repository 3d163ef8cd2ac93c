"""The cells of a block of lines, found by array. A line that is in any way odd is left out."""

from collections.abc import Collection

import numpy as np
import pyarrow.compute as pc

from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, mask_at
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.column import Column, constant
from ampfill.transforms.core.columns.text_stores import Strings, column_in
from ampfill.transforms.core.columns.texts import Texts, byte_set
from ampfill.transforms.core.rows import FixedRows
from ampfill.transforms.read.formats.delimited.dialects import Dialect, Quoted

_BLANK = byte_set(b"\x1a \t")


class Grid:
    """Where each cell starts and ends, in the lines that have `width` plain cells."""

    def __init__(self, block: bytes, dialect: Dialect, delimiter: str, width: int) -> None:
        """Each line of the block must end in a line feed, and have an even number of quotes."""
        self._data = data = np.frombuffer(block, np.uint8)
        marks = indexes_of((data == ord(delimiter)) | (data == ord("\n")))
        special = (dialect.special or "").encode()
        specials = texts.places_of(data, special) if special and special in block else marks[:0]
        quotes = type(dialect) is Quoted and len(specials) > 0
        if quotes:
            marks = marks[specials.searchsorted(marks) & 1 == 0]
        last_marks = indexes_of(data[marks] == ord("\n"))
        self.line_starts = np.append(0, marks[last_marks] + 1)
        self.lines = indexes_of(np.diff(last_marks, prepend=-1) == width)
        self._ends = marks[last_marks[self.lines, None] + np.arange(1 - width, 1)]
        self._starts = np.hstack([self.line_starts[self.lines, None], self._ends[:, :-1] + 1])
        self._ends[:, -1] -= data[self._ends[:, -1] - 1] == ord("\r")
        unexplained = texts.counts_between(specials, self.line_starts)[self.lines]
        self._is_quoted = np.zeros(self._starts.shape, bool)
        if quotes:
            is_quoted = (data[self._starts] == special[0]) & (data[self._ends - 1] == special[0])
            is_quoted &= self._ends - self._starts > 1
            self._starts, self._ends = self._starts + is_quoted, self._ends - is_quoted
            self._is_quoted = is_quoted
            unexplained -= 2 * is_quoted.sum(axis=1)
        self._firsts = data[self._starts]
        is_filled = np.any(~_BLANK[self._firsts] & (self._ends > self._starts), axis=1)
        self.keep((unexplained == 0) & is_filled)

    def keep(self, wanted: Mask) -> None:
        if not wanted.all():
            self.lines, self._firsts = self.lines[wanted], self._firsts[wanted]
            self._starts, self._ends = self._starts[wanted], self._ends[wanted]
            self._is_quoted = self._is_quoted[wanted]

    def empty_unquoted(self, word: bytes) -> Indexes:
        """Empty the cells that are this word with no quotes, and return their rows."""
        cells = np.divmod(indexes_of((self._firsts == word[0]).ravel()), self._firsts.shape[1])
        may_be = (self._ends[cells] - self._starts[cells] == len(word)) & ~self._is_quoted[cells]
        rows, columns = cells[0][may_be], cells[1][may_be]
        spelt = self._data[self._starts[rows, columns, None] + np.arange(len(word))]
        is_word = np.all(spelt == np.frombuffer(word, np.uint8), axis=1)
        cells = rows[is_word], columns[is_word]
        self._ends[cells] = self._starts[cells]
        return np.asarray(cells[0])

    def having(self, words: Collection[str], columns: int | None = None) -> Mask:
        """Mark the lines in which one of the first so many cells is one of these words."""
        spelt = [word.encode(errors="surrogateescape") for word in words]
        starts, ends = self._starts[:, :columns], self._ends[:, :columns]
        if b"" in spelt:
            has_empty: Mask = np.any(starts == ends, axis=1)
            return self.having(set(words) - {""}, columns) | has_empty
        is_short = ends - starts <= max(map(len, spelt), default=-1)
        may_be = byte_set(bytes(word[0] for word in spelt))[self._firsts[:, :columns]] & is_short
        lines = np.nonzero(may_be)[0]
        is_word = pc.is_in(
            texts.between(self._data, starts[may_be], ends[may_be]), texts.texts_of(spelt)
        )
        return mask_at(lines[texts.as_mask(is_word)], len(self.lines))

    def beginning_with(self, byte: int) -> Mask:
        return np.asarray(self._firsts[:, 0] == byte)

    def filled_columns(self) -> Mask:
        return np.asarray(np.any(self._ends > self._starts, axis=0))

    def fields(self, names: tuple[str, ...]) -> FixedRows:
        return _Cells(self, names)

    def cells_of(self, column: int | slice, at: Indexes | slice = slice(None)) -> Texts:
        return texts.between(
            self._data, self._starts[at, column].ravel(), self._ends[at, column].ravel()
        )


class _Cells(FixedRows):
    def __init__(self, grid: Grid, names: tuple[str, ...]) -> None:
        super().__init__(names, len(grid.lines))
        self._grid, self._is_filled = grid, grid.filled_columns()

    def column(self, place: int) -> Column:
        if not self._is_filled[place]:
            return constant("", self.size)
        return column_in(Strings, self._grid.cells_of(place))

    def records(self, at: Indexes) -> list[list[str]]:
        order = np.argsort(at)
        cells = Strings(self._grid.cells_of(slice(None), at[order])).all
        width = len(cells) // max(len(at), 1)
        return [cells[n * width : (n + 1) * width] for n in np.argsort(order).tolist()]
