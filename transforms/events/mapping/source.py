"""The rows that a mapping works on, and the ways to take values from them.

A value is found by a column's name in any spelling, or by a dotted path into a column. The `Source`
notes what has been taken, so that `rest` can give the other columns.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import pyarrow.compute as pc

from ampfill.transforms.core.arrays import Indexes, Mask, mask_at
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.builders import named_entries
from ampfill.transforms.core.columns.column import Column, Entries, choose, concat_entries, nulls
from ampfill.transforms.core.columns.kinds import EMPTY, LIST, OBJECT, UNFILLED, WORDS
from ampfill.transforms.core.columns.scope import Scope, Warn
from ampfill.transforms.core.dead_letters import Origin
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.jsontext import json_or_text
from ampfill.transforms.core.names import fold
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.events.values.conversions import to_text, unpadded
from ampfill.transforms.events.values.objects import Wanted, as_json_values, as_objects
from ampfill.transforms.events.values.times import CLOCK_ALONE, UTC_TIMES, read_times

_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?")


class Located(NamedTuple):
    column: str
    path: str | None = None
    """The dotted path within the column, if the value is nested."""


class ColumnNames:
    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self._located: dict[str, Located | None] = {}
        self._by_fold: defaultdict[str, list[str]] = defaultdict(list)
        for name in sorted(names):
            self._by_fold[fold(name)].append(name)

    def beside(self, more: tuple[str, ...]) -> "ColumnNames":
        return ColumnNames(tuple(dict.fromkeys([*self.names, *more])))

    def spellings(self, name: str) -> list[str]:
        """List the columns that are `name` but for case and punctuation, an exact one first."""
        return sorted(self._by_fold.get(fold(name), ()), key=name.__ne__)

    def locate(self, path: str) -> Located | None:
        """Find a column of that very name, else a path into a column, else the path flattened."""
        if path not in self._located:
            splits = () if path in self.names else _splits(path)
            found = [Located(name, tail) for head, tail in splits for name in self.spellings(head)]
            found += map(Located, self.spellings(path))
            self._located[path] = found[0] if found else None
        return self._located[path]


class Node:
    """A column or a part of one. What is inside it is parsed once, whichever paths lead there."""

    def __init__(self, name: str, values: Column) -> None:
        self.values = values
        self._name = name
        self._children: dict[str, Node] = {}

    def at(self, scope: Scope, path: str | None) -> Column:
        """Return the values at a path. Keys may hold dots, so the longest key that exists wins."""
        if path is None or not self.values.store.size:
            return self.values
        head = path.partition(".")[0]
        if head.isdecimal() and self.values.are(LIST).any():
            return Node(self._name, self.values.map(_by_index)).at(scope, path)
        inside, broken = self._inside
        for place, refusal in broken.items():
            scope.refuse_place(place, refusal)
        found, is_sought = nulls(len(inside)), inside.are(OBJECT)
        dotted = [(path, None), *_splits(path)][:-1] if is_sought.any() else []
        if not any(inside.store.has(key).any() for key, _ in dotted):
            return self._child(head).at(scope, path.partition(".")[2] if head != path else None)
        for key, tail in [(path, None), *_splits(path)]:
            is_here = is_sought if key == head else is_sought & inside.has(key)
            if is_here.any():
                found = choose(is_here, self._child(key).at(scope.where(is_here), tail), found)
                is_sought = is_sought & ~is_here
        return found

    def _child(self, key: str) -> "Node":
        if key not in self._children:
            self._children[key] = Node(f"{self._name}.{key}", self._inside[0].child(key))
        return self._children[key]

    @cached_property
    def _inside(self) -> tuple[Column, dict[int, Refused]]:
        """Parse the values as objects. Broken JSON is refused, and never read as empty."""
        values, trial = self.values, Scope(len(self.values))
        if not values.may_be(WORDS | LIST):
            return values, {}
        is_json = values.where(values.are(WORDS)).test(_starts_like_json)
        inside = as_objects(trial, self._name, values.where(is_json | values.are(LIST | OBJECT)))
        has_failed = mask_at(np.array(list(trial.refusals), np.intp), len(values))
        return inside.where(~has_failed), {n: r for n, r in trial.refusals.items() if is_json[n]}


def _starts_like_json(text: str | None) -> bool:
    return text is not None and text.lstrip().startswith(("{", "["))


def _by_index(value: Any) -> Any:
    return {str(index): item for index, item in enumerate(value)} if type(value) is list else value


@lru_cache(maxsize=1_000)
def _splits(path: str) -> list[tuple[str, str]]:
    return [(path[:at], path[at + 1 :]) for at in reversed(range(len(path))) if path[at] == "."]


def is_data(name: str, names: tuple[str, ...]) -> bool:
    """Whether a column is anything but a data frame's index, which says only where a row stood."""
    # A first column with no name is read as column_1.
    is_unnamed = names[:1] == (name,) == ("column_1",) and "column_2" not in names
    return not (is_unnamed or _INDEX.fullmatch(name))


def names_sought_for(paths: Iterable[str]) -> frozenset[str]:
    """The folded names of the columns in which `Columns.locate` could find these paths."""
    heads = (head for path in paths for head in (path, *dict(_splits(path))))
    return frozenset(map(fold, heads))


_T = TypeVar("_T")


class Shape(NamedTuple):
    """All that a mapping may know about rows before it sees one."""

    columns: tuple[str, ...]
    has_schema: bool
    source: str


class Source(Scope):
    """The rows of one shape, as a mapping reads them.

    A path such as `geo.city` finds a nested export's value, or a flat table's geo_city.
    """

    def __init__(
        self, rows: RowSet, at: Indexes, shape: Shape, columns: ColumnNames, warn: Warn
    ) -> None:
        """Take the rows at the indexes `at`, which all have this shape."""
        super().__init__(len(rows), warn)
        self.owners, self.rows = at, rows if len(at) == len(rows) else rows.take(at)
        self.shape = shape
        self.columns = columns
        self.used: set[str] = set()
        """The columns that the mapping has read."""
        self.unnamed_columns: set[str] = set()
        self._others = self.rows.others.entries()
        self.names = list(dict.fromkeys([*shape.columns, *self._others.keys.distinct()[0]]))
        """The shape's columns, and the keys of single rows that no rule asks for."""
        self._nodes: dict[tuple[str, bool], Node] = {}
        self._parses_json = True
        self._shared: dict[object, Any] = {}
        self._taken: dict[str, Mask] = {}
        self._read: dict[str, Mask] = {}
        """Find the rows in which each column was used, and was not merely a fallback."""

    @classmethod
    def of_sample(cls, shape: Shape, sample: list[Row]) -> Self:
        rows = RowSet.of(Origin(shape.source), sample, range(len(sample)), shape.columns)
        return cls(rows, np.arange(len(rows)), shape, ColumnNames(shape.columns), Warn())

    def select(self, at: Indexes) -> None:
        """Go on with the rows at these indexes. One that comes twice gives two events."""
        if not np.array_equal(at, np.arange(len(self))):
            self.owners, self.rows = self.owners[at], self.rows.take(at)
            self._others, self._nodes, self._shared = self.rows.others.entries(), {}, {}
            self._taken = {name: is_taken[at] for name, is_taken in self._taken.items()}
            self._read = {name: is_read[at] for name, is_read in self._read.items()}

    def as_written(self) -> Self:
        """Return a view that leaves JSON text unparsed, for a rule that says what to make of it."""
        other = self._copy()
        other._parses_json = False
        return other

    def once(self, work: Callable[[Self], _T]) -> _T:
        """Work something out once for these rows, however many rules need it."""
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
        """Take each row's first value. A rule applies only where those before it gave nothing."""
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
        """Return what `rest` would, and mark those columns as taken."""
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
        """Take the cells of the wanted columns that no rule has used, under their own names."""
        return self._cells(wanted, without, self._taken)

    def unread(self, wanted: Wanted) -> Entries:
        """Return what `rest` would, and also the cells that were taken and then not needed."""
        self.used.update(filter(wanted, self.names) if self.active().any() else ())
        return self._cells(wanted, UNFILLED, self._read)

    def unnamed(self, cells: Entries) -> Entries:
        """Note that these cells become properties although no rule names their columns."""
        self.unnamed_columns.update(map(fold, cells.keys.distinct()[0]))
        return cells

    def _cells(self, wanted: Wanted, without: int, spent: dict[str, Mask]) -> Entries:
        is_active = self.active()
        left = {
            name: is_active & ~spent[name] if name in spent else is_active
            for name in filter(wanted, dict.fromkeys([*self.columns.names, *self.names]))
        }
        parts = []
        for name in filter(wanted, self.columns.names):
            if (is_left := left.pop(name)).any():
                cells = named_entries({name: self.column(name)}, without)
                parts.append(cells.only(is_left[cells.rows]))
        others = self._others
        places = zip(others.rows.tolist(), others.keys.to_list(), strict=True)
        others = others.only(np.array([key in left and left[key][n] for n, key in places], bool))
        others = others._replace(values=self.rows.rewritten(others.values)).without(without)
        return concat_entries([*parts, others])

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


def _add(by_column: dict[str, Mask], name: str, rows: Mask) -> None:
    by_column[name] = by_column[name] | rows if name in by_column else rows


def _parsed_at(path: Sequence[str], value: Any) -> Any:
    if path and type(value) is list:
        return [_parsed_at(path[1:], item) for item in value]
    if not path or type(value) is not dict:
        return value if path else json_or_text(value)
    return {k: _parsed_at(path[1:], v) if path[0] in (k, "*") else v for k, v in value.items()}


DATE_COLUMNS = ("date", "event_date", "day", "dt")
_AT_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?(Z| UTC|\+00(:?00)?)?$")


def with_instants(source: Source, times: Column) -> Column:
    """Read in UTC the times that came from a column of instants, whatever --timezone says."""
    for kind, path in source.rows.declared:
        if kind != "instant" or not times.may_be(WORDS):
            continue
        is_its = _are_same(times, source.value(".".join(path)))
        times = choose(is_its, read_times(source.where(is_its), UTC_TIMES, times), times)
    return times


def _are_same(times: Column, stored: Column) -> Mask:
    are_texts = times.are(WORDS) & stored.are(WORDS)
    both = (column.where(are_texts).utf8() for column in (times, stored))
    return are_texts & texts.as_mask(pc.equal(*both))


def with_dates(source: Source, times: Column, name: str) -> Column:
    """Add the date's column to times that have only a clock. That column is then no property."""
    paths = (re.sub("(?i)time(stamp)?", "date", name), *DATE_COLUMNS)
    if not (times.may_be(WORDS) and source.has(*paths)):
        return times
    is_clock = times.test_json(_are_clocks)
    dates = source.where(is_clock).take(*paths)
    return source.mend(is_clock & ~dates.are(EMPTY), _date_and_clock, dates, times)


def _are_clocks(written: texts.Texts) -> Mask:
    return texts.as_mask(pc.match_substring_regex(written, f'^"{CLOCK_ALONE}"$'))


def _date_and_clock(date: Any, clock: str) -> str:
    return f"{_AT_MIDNIGHT.sub('', (to_text('date', date) or '').strip())} {clock.strip()}"
