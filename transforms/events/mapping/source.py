"""The rows that a mapping works on, all of one shape, and the ways to take values from them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from transforms.core.arrays import Flags, Indexes
from transforms.core.columns.built import named
from transforms.core.columns.column import Column, Entries, joined, nulls
from transforms.core.columns.kinds import EMPTY, UNFILLED
from transforms.core.columns.scope import Scope, Warn
from transforms.core.jsontext import json_or_text
from transforms.core.names import fold
from transforms.core.records import Origin
from transforms.core.rows import RowSet
from transforms.core.scalars import Row
from transforms.events.mapping.paths import Columns, Located, Node
from transforms.events.values.objects import Wanted, as_json_values, as_objects
from transforms.events.values.padding import unpadded

_T = TypeVar("_T")


class Shape(NamedTuple):
    """All that a mapping may know about rows before it sees one."""

    columns: tuple[str, ...]
    has_schema: bool
    source: str


class Source(Scope):
    """A path such as `geo.city` finds a nested export's value, or a flat table's geo_city."""

    def __init__(
        self, rows: RowSet, at: Indexes, shape: Shape, columns: Columns, warn: Warn
    ) -> None:
        """`at` are those of the rows that have this shape. They own its places."""
        super().__init__(len(rows), warn)
        self.owners, self.rows = at, rows if len(at) == len(rows) else rows.take(at)
        self.shape = shape
        self.columns = columns
        self.used: set[str] = set()
        """The columns that it has read."""
        self.unnamed_columns: set[str] = set()
        self._others = self.rows.others.entries()
        self.names = list(dict.fromkeys([*shape.columns, *self._others.keys.distinct()[0]]))
        """With those of single rows that no rule asks for, which are no part of the shape."""
        self._nodes: dict[tuple[str, bool], Node] = {}
        self._parses_json = True
        self._shared: dict[object, Any] = {}
        self._taken: dict[str, Flags] = {}
        self._read: dict[str, Flags] = {}
        """Not a column that was taken in case another was empty, where that one was filled."""

    @classmethod
    def of_sample(cls, shape: Shape, sample: list[Row]) -> Self:
        rows = RowSet.of(Origin(shape.source), sample, range(len(sample)), shape.columns)
        return cls(rows, np.arange(len(rows)), shape, Columns(shape.columns), Warn())

    def select(self, at: Indexes) -> None:
        """Goes on with these places. One that comes twice gives two events."""
        if not np.array_equal(at, np.arange(len(self))):
            self.owners, self.rows = self.owners[at], self.rows.take(at)
            self._others, self._nodes, self._shared = self.rows.others.entries(), {}, {}
            self._taken = {name: is_taken[at] for name, is_taken in self._taken.items()}
            self._read = {name: is_read[at] for name, is_read in self._read.items()}

    def as_written(self) -> Self:
        """For a rule that says what to make of JSON text, whatever its file declares."""
        other = self._copy()
        other._parses_json = False
        return other

    def once(self, work: Callable[[Self], _T]) -> _T:
        """For what several rules need."""
        if work not in self._shared:
            self._shared[work] = work(self)
        return cast(_T, self._shared[work])

    def has(self, *paths: str) -> bool:
        return any(map(self.columns.locate, paths))

    def column(self, name: str) -> Column:
        return self._node(name).values

    def value(self, path: str) -> Column:
        found = self.columns.locate(path)
        if found is None or not (is_active := self.active()).any():
            return nulls(len(self))
        _add(self._read, found.column, is_active)
        values = self.chosen(self._node(found.column).at(self, found.path))
        return unpadded(self, values)

    def peek(self, place: Located) -> Column:
        """Look at values without using them: no row is refused, and no column counts as read."""
        return self._node(place.column).at(Scope(len(self)), place.path)

    def first_filled(self, rules: Sequence[Callable[[Self], Column]]) -> Column:
        """A rule applies only to the rows for which those before it gave nothing."""
        if len(rules) == 1:
            return rules[0](self)
        found = nulls(len(self))
        for rule in rules:
            found = found.otherwise(rule(self.where(~found.is_present())).without(EMPTY))
        return found

    def take(self, *paths: str, stays_unread: bool = False) -> Column:
        """Return the first of these that is filled, and keep their columns out of `rest`.

        With `stays_unread`, the value is only a clue, and `unread` still gives it.
        """
        found = {path: one.column for path in paths if (one := self.columns.locate(path))}
        self._note_taken(list(found.values()))
        reader = self
        if stays_unread:
            reader = self._copy()
            reader._read = {}
        return reader.first_filled([partial(Source.value, path=path) for path in found]).without(
            EMPTY
        )

    def take_objects(self, *paths: str) -> Column:
        return as_objects(self, paths[0], self.take(*paths))

    def take_where(self, wanted: Wanted) -> Entries:
        """Like `rest`, and then they are taken."""
        found, is_active = self.rest(wanted), self.active()
        others = self._others.only(is_active[self._others.rows]).keys.distinct()[0]
        names = list(filter(wanted, [*self.columns.names, *others]))
        for name in names:
            _add(self._read, name, is_active & ~self._taken.get(name, ~is_active))
        self._note_taken(names)
        return found

    def is_taken(self, name: str) -> bool:
        return name in self._taken

    def rest(self, wanted: Wanted, without: int = UNFILLED) -> Entries:
        """The cells of the wanted columns that nothing has taken, each under its column's name."""
        return self._cells(wanted, without, self._taken)

    def unread(self, wanted: Wanted) -> Entries:
        """Like `rest`, with the cells that were taken and then not needed."""
        self.used.update(filter(wanted, self.names) if self.active().any() else ())
        return self._cells(wanted, UNFILLED, self._read)

    def unnamed(self, cells: Entries) -> Entries:
        """Notes that these cells become properties although no rule names their columns."""
        self.unnamed_columns.update(map(fold, cells.keys.distinct()[0]))
        return cells

    def _cells(self, wanted: Wanted, without: int, spent: dict[str, Flags]) -> Entries:
        is_active = self.active()
        left = {
            name: is_active & ~spent[name] if name in spent else is_active
            for name in filter(wanted, dict.fromkeys([*self.columns.names, *self.names]))
        }
        parts = []
        for name in filter(wanted, self.columns.names):
            if (is_left := left.pop(name)).any():
                cells = named({name: self.column(name)}, without)
                parts.append(cells.only(is_left[cells.rows]))
        others = self._others
        places = zip(others.rows.tolist(), others.keys.to_list(), strict=True)
        others = others.only(np.array([key in left and left[key][n] for n, key in places], bool))
        others = others._replace(values=self.rows.rewritten(others.values)).without(without)
        return joined([*parts, others])

    def _note_taken(self, names: list[str]) -> None:
        if names and (is_active := self.active()).any():
            self.used.update(names)
            for name in names:
                _add(self._taken, name, is_active)

    def _node(self, name: str) -> Node:
        paths = [path for kind, path in self.rows.declared if (kind, path[0]) == ("json", name)]
        key = name, bool(paths) and self._parses_json
        if key not in self._nodes:
            values = self.rows.column(name)
            for _, *inner in paths if key[1] else ():
                parse = partial(_parsed_at, inner)
                values = values.map(parse) if inner else as_json_values(name, values)
            self._nodes[key] = Node(name, values)
        return self._nodes[key]


def _add(by_column: dict[str, Flags], name: str, rows: Flags) -> None:
    by_column[name] = by_column[name] | rows if name in by_column else rows


def _parsed_at(path: Sequence[str], value: Any) -> Any:
    if path and type(value) is list:
        return [_parsed_at(path[1:], item) for item in value]
    if not path or type(value) is not dict:
        return value if path else json_or_text(value)
    return {k: _parsed_at(path[1:], v) if path[0] in (k, "*") else v for k, v in value.items()}
