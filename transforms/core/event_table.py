"""A batch of events held as one list for each field, so that most checks run a column at once."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import chain, compress, repeat
from typing import Any

from transforms.core.errors import Refused
from transforms.core.records import Row


class EventTable:
    """None is an absent value. `numbers` says which of the given events each row still is."""

    def __init__(self, events: list[Row]) -> None:
        self.numbers = list(range(len(events)))
        self.columns: dict[str, list[Any]] = {
            name: list(map(dict.get, events, repeat(name))) for name in sorted(set().union(*events))
        }
        self.refusals: dict[int, Refused] = {}
        self._shapes: dict[str, Counter[tuple[str, type]]] = {}

    @classmethod
    def of_columns(cls, columns: dict[str, list[Any]], length: int) -> "EventTable":
        table = cls([])
        table.numbers, table.columns = list(range(length)), dict(sorted(columns.items()))
        return table

    def __len__(self) -> int:
        return len(self.numbers)

    def column(self, name: str) -> list[Any]:
        return self.columns.get(name) or [None] * len(self)

    def shape_of(self, name: str) -> Counter[tuple[str, type]]:
        """For a column of objects that will change no more: how often each key has each type."""
        if name not in self._shapes:
            self._shapes[name] = _shape(list(filter(None, self.columns.get(name, ()))))
        return self._shapes[name]

    def row(self, index: int) -> Row:
        return {name: v[index] for name, v in self.columns.items() if v[index] is not None}

    def refuse(self, index: int, refusal: Refused) -> None:
        """An event's first refusal stands. It stays in the table until `drop_refused`."""
        self.refusals.setdefault(self.numbers[index], refusal.with_traceback(None))

    def each(self, function: Callable[[Any], Any], values: Iterable[Any]) -> list[Any]:
        """A result for each row, or None where the function refuses the row's value."""
        results = []
        for index, value in enumerate(values):
            try:
                results.append(function(value))
            except (Refused, UnicodeError, RecursionError) as error:
                self.refuse(index, as_refusal(error))
                results.append(None)
        return results

    def keep(self, wanted: list[bool]) -> None:
        self.numbers = list(compress(self.numbers, wanted))
        self.columns = {name: list(compress(v, wanted)) for name, v in self.columns.items()}

    def drop_refused(self) -> None:
        if self.refusals:
            self.keep([number not in self.refusals for number in self.numbers])


def _shape(objects: list[Row]) -> Counter[tuple[str, type]]:
    """Counting pairs is slow, and comes last: objects are often alike, and keys keep their type."""
    keys = list(chain.from_iterable(objects))
    types = list(map(type, chain.from_iterable(map(dict.values, objects))))
    width, count = len(objects[0]) if objects else 0, len(objects)
    if keys == keys[:width] * count and types == types[:width] * count:
        return Counter(dict.fromkeys(zip(keys[:width], types, strict=False), count))
    type_of = dict(zip(keys, types, strict=True))
    if list(map(type_of.__getitem__, keys)) == types:
        return Counter({(key, type_of[key]): n for key, n in Counter(keys).items()})
    return Counter(zip(keys, types, strict=True))


def as_refusal(error: Exception) -> Refused:
    if isinstance(error, Refused):
        return error
    if isinstance(error, UnicodeError):
        message = "The row has text that is not valid Unicode. Correct it, or exclude its column."
        return Refused("invalid_encoding", message)
    return Refused("row_too_deep", "The row is nested too deeply. Export it flatter.")
