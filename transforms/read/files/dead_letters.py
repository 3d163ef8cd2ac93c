"""Dead letters as input."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from transforms.core import dead_letters, jsontext
from transforms.core.records import DeadLetter, Origin, RowSet, Stage
from transforms.read.formats.file_part import Item


class PassedOver(NamedTuple):
    """Dead letters that --reason did not select."""

    rows: int


class _Kind(NamedTuple):
    origin: Origin
    mapped_by: Stage | None
    columns: tuple[str, ...]
    has_schema: bool


def replayed(items: Iterable[Item], reasons: tuple[str, ...]) -> Iterator[Item | PassedOver]:
    """Turns rows of a dead-letter file into the rows and events that they hold."""
    for item in items:
        if not isinstance(item, RowSet):
            yield item
            continue
        found = list(_letters_in(item))
        selected = [letter for letter in found if not reasons or letter.reason in reasons]
        yield PassedOver(len(found) - len(selected))
        for number, (kind, group) in enumerate(groupby(selected, _kind)):
            alike = list(group)
            if kind is None:
                yield from alike
                continue
            yield RowSet(
                kind.origin,
                [letter.row if letter.event is None else letter.event for letter in alike],  # type: ignore[misc]
                [letter.position or 0 for letter in alike],
                kind.columns,
                kind.has_schema,
                (*item.rank, number),
                kind.mapped_by,
            )


def _letters_in(row_set: RowSet) -> Iterator[DeadLetter]:
    for record, position in zip(row_set.rows, row_set.positions, strict=True):
        try:
            letter = dead_letters.from_record(record)
        except ValueError as error:
            message = f"This is not a dead letter ({error}). Restore the line as it was written."
            yield DeadLetter(
                "read", "invalid_row", message, row_set.origin, position, jsontext.dumps(record)
            )
            continue
        if letter.reason == "invalid_json" and isinstance(letter.row, bytes):
            letter.row = jsontext.loads_object(letter.row) or letter.row  # It may be mended.
        yield letter


def _kind(letter: DeadLetter) -> _Kind | None:
    """None for a letter that holds nothing to send, and stays a dead letter."""
    if letter.event is not None:
        return _Kind(letter.origin, letter.stage, (), False)
    if not isinstance(letter.row, dict):
        return None
    columns = letter.columns or tuple(letter.row)
    return _Kind(letter.origin, None, columns, letter.reason == "missing_column")
