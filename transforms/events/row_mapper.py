"""Applying a mapping to rows, whose columns may differ from one row to the next."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from itertools import repeat

from transforms.core.errors import Refused, UsageError
from transforms.core.event_table import as_refusal
from transforms.core.names import show
from transforms.core.records import DeadLetter, Row, RowSet
from transforms.core.scalars import plain
from transforms.core.tally import Tally
from transforms.events.counting import count_columns
from transforms.events.mapping.binding import Binding, Mapping, Shape, ToEvents
from transforms.events.mapping.keys import with_key
from transforms.events.mapping.loaders import DeletionMark, deletion_marks
from transforms.events.values.times import Millis


class RowMapper:
    def __init__(self, mapping: Mapping, keep_scientific: bool) -> None:
        self._mapping = mapping
        self._keep_scientific = keep_scientific
        self.columns_used: set[str] = set()
        self.bind = lru_cache(maxsize=256)(self._bind_afresh)

    def map(self, row_set: RowSet, tally: Tally) -> tuple[list[Row], list[int], list[DeadLetter]]:
        """Unvalidated events, the number of the row that each came from, and refused rows."""
        raws: list[Row] = []
        row_numbers: list[int] = []
        letters = []
        bindings: dict[Shape, Binding] = {}
        mappers = self._mappers(row_set, bindings)
        for number, (row, to_events) in enumerate(zip(row_set.rows, mappers, strict=False)):
            try:
                given = to_events(row)
            except (Refused, UnicodeError, RecursionError) as error:
                letters.append(row_letter(as_refusal(error), row_set, number))
                continue
            raws += given
            if len(given) == 1:
                row_numbers.append(number)
            else:
                row_numbers += [number] * len(given)
                _count_siblings(given, tally)
        for shape, binding in bindings.items():
            self.columns_used |= binding.used
            count_columns(shape, binding, self._mapping, tally)
        if bindings:
            _warn_of_deleted(row_set, row_numbers, frozenset(bindings), tally)
        return raws, row_numbers, letters

    def _mappers(self, row_set: RowSet, bindings: dict[Shape, Binding]) -> Iterable[ToEvents]:
        """A function for each row. Which one never depends on the row's neighbours."""
        if row_set.mapped_by:
            return repeat(_as_delivered if row_set.mapped_by == "deliver" else lambda row: (row,))
        known = frozenset(row_set.columns)

        @cache
        def mapper(extra: frozenset[str]) -> ToEvents:
            shape = Shape(
                (*row_set.columns, *sorted(extra)), row_set.has_schema, row_set.origin.file
            )
            bindings[shape] = self.bind(shape)
            return bindings[shape].to_events

        if row_set.has_schema or all(map(known.issuperset, row_set.rows)):
            return repeat(mapper(frozenset()))
        return (mapper(frozenset(row) - known) for row in row_set.rows)

    def _bind_afresh(self, shape: Shape) -> Binding:
        try:
            binding, key = self._mapping.bind(shape), self._mapping.key
            return with_key(binding, key, shape, self._keep_scientific) if key else binding
        except UsageError as error:
            message = str(error)

            def refuse(row: Row) -> Sequence[Row]:
                raise Refused("missing_column", message)

            return Binding(refuse, set(shape.columns))


def row_letter(
    refusal: Refused, row_set: RowSet, row_number: int, event: Row | None = None
) -> DeadLetter:
    position, row = row_set.positions[row_number], row_set.rows[row_number]
    letter = DeadLetter("map", refusal.reason, refusal.message, row_set.origin, position)
    if event is not None:
        letter.event = plain(event)
    else:
        letter.row = row
        letter.columns = () if len(row) >= len(row_set.columns) else row_set.columns
    return letter


def _warn_of_deleted(
    row_set: RowSet, kept: list[int], shapes: frozenset[Shape], tally: Tally
) -> None:
    for mark in _deletion_marks(shapes):
        if count := sum(mark.is_on(row_set.rows[number]) for number in set(kept)):
            tally.warn("deleted_rows", mark.where, count)
            return


def _count_siblings(raws: Sequence[Row], tally: Tally) -> None:
    """For a row that gave no event, or several."""
    tally.filtered += not raws
    tally.fanned_out += max(len(raws) - 1, 0)
    for name in ("insert_id", "event_id") if raws else ():
        given = Counter(show(raw[name]) for raw in raws if raw.get(name) is not None)
        for value, count in given.items():
            if count > 1:
                tally.warn(f"siblings_share_{name}", f"{count} events have {value}")


@lru_cache(maxsize=8)
def _deletion_marks(shapes: frozenset[Shape]) -> list[DeletionMark]:
    return list(deletion_marks({name for shape in shapes for name in shape.columns}))


def _as_delivered(event: Row) -> Sequence[Row]:
    time = event.get("time")
    return (event | {"time": Millis(time)} if type(time) is int else event,)
