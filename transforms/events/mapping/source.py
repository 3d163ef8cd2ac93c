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
from transforms.core.records import Origin, Row
from transforms.core.rows import RowSet
from transforms.events.mapping.paths import Columns, Node
from transforms.events.values.objects import Wanted, as_objects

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
        self._others = self.rows.others.entries()
        self.names = list(dict.fromkeys([*shape.columns, *self._others.keys.distinct()[0]]))
        """With those of single rows that no rule asks for, which are no part of the shape."""
        self._nodes: dict[str, Node] = {}
        self._shared: dict[object, Any] = {}
        self._taken: dict[str, Flags] = {}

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
        if found is None or not self.active().any():
            return nulls(len(self))
        return self.chosen(self._node(found.column).at(self, found.path))

    def first_filled(self, rules: Sequence[Callable[[Self], Column]]) -> Column:
        """A rule applies only to the rows for which those before it gave nothing."""
        if len(rules) == 1:
            return rules[0](self)
        found = nulls(len(self))
        for rule in rules:
            found = found.otherwise(rule(self.where(~found.is_given())).without(EMPTY))
        return found

    def take(self, *paths: str) -> Column:
        """The first of these that is filled. Their columns are then not among the `rest`."""
        found = {path: one.column for path in paths if (one := self.columns.locate(path))}
        self._note_taken(list(found.values()))
        rules = [partial(Source.value, path=path) for path in found]
        return self.first_filled(rules).without(EMPTY)

    def take_objects(self, *paths: str) -> Column:
        return as_objects(self, paths[0], self.take(*paths))

    def take_where(self, wanted: Wanted) -> Entries:
        """Like `rest`, and then they are taken."""
        found = self.rest(wanted)
        others = self._others.only(self.active()[self._others.rows]).keys.distinct()[0]
        self._note_taken(list(filter(wanted, [*self.columns.names, *others])))
        return found

    def rest(self, wanted: Wanted, without: int = UNFILLED) -> Entries:
        """The cells of the wanted columns that nothing has taken, each under its column's name."""
        is_active = self.active()
        left = {
            name: is_active & ~self._taken[name] if name in self._taken else is_active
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
        others = others._replace(values=self.rows.corrected(others.values)).without(without)
        return joined([*parts, others])

    def _note_taken(self, names: list[str]) -> None:
        if names and (is_active := self.active()).any():
            self.used.update(names)
            for name in names:
                self._taken[name] = (
                    self._taken[name] | is_active if name in self._taken else is_active
                )

    def _node(self, name: str) -> Node:
        if name not in self._nodes:
            self._nodes[name] = Node(name, self.rows.column(name))
        return self._nodes[name]
