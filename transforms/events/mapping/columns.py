"""Finding a value by a column's name in any spelling, or by a dotted path into it."""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from operator import methodcaller
from typing import Any, NamedTuple

from transforms.core.errors import Refused
from transforms.core.names import fold
from transforms.core.records import Row
from transforms.events.values.conversions import to_object

_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?")
Getter = Callable[[Row], Any]


class Located(NamedTuple):
    column: str
    get: Getter


class Columns:
    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self._by_fold: defaultdict[str, list[str]] = defaultdict(list)
        for name in sorted(names):
            self._by_fold[fold(name)].append(name)

    def spellings(self, name: str) -> list[str]:
        """The columns that are `name` but for case, spaces and punctuation; an exact one first."""
        return sorted(self._by_fold.get(fold(name), ()), key=name.__ne__)

    def locate(self, path: str) -> Located | None:
        """A column of that very name, else a path into one, else the path flattened."""
        if path not in self.names:
            for head, tail in _splits(path):
                for column in self.spellings(head):
                    return Located(column, _nested_getter(column, tail))
        for column in self.spellings(path):
            return Located(column, methodcaller("get", column))
        return None


def data_columns(names: tuple[str, ...], as_first_release: bool) -> list[str]:
    """Without a data frame's index, which says only where a row stood."""
    # A first column with no name is read as column_1.
    unnamed = names[:1] if names[:1] == ("column_1",) and "column_2" not in names else ()
    return [n for n in names if as_first_release or not (n in unnamed or _INDEX.fullmatch(n))]


def is_empty(value: Any) -> bool:
    if type(value) is str:
        return not value or value.isspace()
    return value is None or value != value


def first_filled(getters: list[Getter]) -> Getter:
    if len(getters) == 1:
        return getters[0]

    def get(row: Row) -> Any:
        for getter in getters:
            value = getter(row)
            if not is_empty(value):
                return value
        return None

    return get


def filled_columns(row: Row, names: list[str]) -> Row:
    """An empty cell is absent, as CSV cannot tell empty text from null."""
    filled = {}
    for name in names:  # Twice as fast as a comprehension, on Python 3.11.
        value = row.get(name)
        if value is not None and value != "":
            filled[name] = value
    return filled


def _nested_getter(column: str, path: str) -> Getter:
    head, _, tail = path.partition(".")
    is_short = "." not in tail

    def get(row: Row) -> Any:
        value = row.get(column)
        if is_short and type(value) is dict:
            if not tail or path in value:
                return value.get(path)
            inner = value.get(head)
            if inner is None or type(inner) is dict:
                return inner.get(tail) if inner else None
        return None if value is None else dig(value, path, column)

    return get


def dig(value: Any, path: str, name: str) -> Any:
    """Keys may themselves hold dots, so the longest key that exists wins."""
    if type(value) is list and path.partition(".")[0].isdecimal():
        value = {str(index): item for index, item in enumerate(value)}
    elif type(value) is not dict:
        value = _as_object(name, value)
    if path in value:
        return value[path]
    for head, tail in _splits(path):
        if head in value:
            return dig(value[head], tail, f"{name}.{head}")
    return None


def _as_object(name: str, value: Any) -> Row:
    if isinstance(value, str):
        # Text that starts like JSON and is broken must be reported, not read as empty.
        return _parsed(name, value) if value.lstrip().startswith(("{", "[")) else {}
    try:
        return to_object(name, value)
    except Refused:
        return {}


_parsed = lru_cache(maxsize=8)(to_object)


@lru_cache(maxsize=1_000)
def _splits(path: str) -> list[tuple[str, str]]:
    return [(path[:at], path[at + 1 :]) for at in reversed(range(len(path))) if path[at] == "."]
