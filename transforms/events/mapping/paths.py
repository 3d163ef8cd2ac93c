"""Finding a value by a column's name in any spelling, or by a dotted path into it."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from transforms.core.arrays import flags_at
from transforms.core.columns.column import Column, choose, nulls
from transforms.core.columns.kinds import LIST, OBJECT, WORDS
from transforms.core.columns.scope import Scope
from transforms.core.errors import Refused
from transforms.core.names import fold
from transforms.events.values.objects import as_objects

_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?")


class Located(NamedTuple):
    column: str
    path: str | None = None
    """Within the column."""


class Columns:
    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self._located: dict[str, Located | None] = {}
        self._by_fold: defaultdict[str, list[str]] = defaultdict(list)
        for name in sorted(names):
            self._by_fold[fold(name)].append(name)

    def beside(self, more: tuple[str, ...]) -> "Columns":
        return Columns(tuple(dict.fromkeys([*self.names, *more])))

    def spellings(self, name: str) -> list[str]:
        """The columns that are `name` but for case, spaces and punctuation; an exact one first."""
        return sorted(self._by_fold.get(fold(name), ()), key=name.__ne__)

    def locate(self, path: str) -> Located | None:
        """A column of that very name, else a path into one, else the path flattened."""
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
        """Keys may themselves hold dots, so the longest key that exists wins."""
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
        """Text that starts like JSON and is broken must be reported, not read as empty."""
        values, trial = self.values, Scope(len(self.values))
        if not values.may_be(WORDS | LIST):
            return values, {}
        is_json = values.where(values.are(WORDS)).test(_starts_like_json)
        inside = as_objects(trial, self._name, values.where(is_json | values.are(LIST | OBJECT)))
        has_failed = flags_at(np.array(list(trial.refusals), np.intp), len(values))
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
