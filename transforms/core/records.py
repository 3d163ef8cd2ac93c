"""The values that pass between stages."""

import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

Row = dict[str, Any]
"""Columns by name. Every reader gives JSON values, so a dead letter can hold a row as it was."""

Unit = Literal["line", "row", "offset"]
Stage = Literal["read", "map", "deliver"]

HAS_FLOAT32 = "has_float32"
DAY_MS = 86_400_000
SLICE_ROWS = 400
"""Rows are worked on this many at a time, so that they stay in the processor's cache."""


class Origin(Struct, frozen=True, array_like=True, gc=False):
    """Where rows came from, and what their positions count."""

    file: str
    member: str | None = None
    unit: Unit = "row"
    input: str = ""
    """The input's name, if the run's inputs have names."""


class RowSet(Struct):
    origin: Origin
    rows: list[Row]
    positions: Sequence[int]
    columns: tuple[str, ...]
    """The file's schema or, for JSON, the keys of its first rows."""
    has_schema: bool = True
    rank: tuple[int, ...] = ()
    """Sorts batches into input order."""
    mapped_by: Stage | None = None
    """For replayed events, which need no mapping: the stage that refused them."""
    receipts: Sequence[bytes] = ()
    """For replayed events, those that their dead letters hold. They are all of one kind."""
    former_rows: list[Row] | None = None
    """The same rows as the first release read them, if that differs."""
    notes: Mapping[str, int] = {}
    """Counts of the warnings that reading them raised, and of HAS_FLOAT32."""


def correct_rows(row_set: RowSet, corrected: Callable[[Row], Row]) -> RowSet:
    """`corrected` gives a new row, and leaves the one that it is given."""
    row_set.former_rows = row_set.former_rows or row_set.rows
    row_set.rows = list(map(corrected, row_set.rows))
    return row_set


def in_slices(row_set: RowSet) -> Iterator[RowSet]:
    for start in range(0, len(row_set.rows), SLICE_ROWS):
        part = slice(start, start + SLICE_ROWS)
        rows, positions = row_set.rows[part], row_set.positions[part]
        former = row_set.former_rows and row_set.former_rows[start : start + len(rows)]
        receipts = row_set.receipts[part]
        yield replace(
            row_set, rows=rows, positions=positions, receipts=receipts, former_rows=former
        )


class Event(Struct, gc=False):
    """An event as it goes on the wire, beside the few fields that delivery needs."""

    body: bytes
    key: str
    """device_id, else user_id."""
    user: str | None
    time: int
    """For a profile, its rank."""
    receipt: bytes
    position: int
    order: bytes
    """A `sort_key`, filled only for `--order time`."""
    origin: Origin
    may_book: bool = True
    """False if it is known to have no revenue."""


def count_by_input(events: list[Event]) -> Counter[str]:
    """For one event or more. Either all of a run's inputs have names, or it has only one."""
    if not events[0].origin.input:
        return Counter({"": len(events)})
    return Counter([event.origin.input for event in events])


def sort_key(
    time: int, place: tuple[int, ...], event_id: int | None = None, is_identify: bool = False
) -> bytes:
    """By time, then event_id, then `$identify` first, then place in the input.

    Bytes sort as the tuple of these 64-bit numbers would, in a fraction of its time and memory.
    """
    numbers = (time, -1 if event_id is None else event_id, not is_identify, *place)
    return struct.pack(f">{len(numbers)}Q", *[number + 2**63 for number in numbers])


class DeadLetter(Struct):
    stage: Stage
    reason: str
    message: str
    origin: Origin
    position: int | None = None
    row: Any = None
    """A parsed row, or the bytes of one that could not be parsed."""
    event: Row | bytes | None = None
    retryable: bool = False
    columns: tuple[str, ...] = ()
    """The file's columns, when the row lacks some of them."""
    receipt: bytes = b""
    """The receipt that a valid event will have once it is delivered."""


def undelivered(event: Event, reason: str, message: str, retryable: bool = False) -> DeadLetter:
    place = (event.origin, event.position)
    return DeadLetter(
        "deliver", reason, message, *place, None, event.body, retryable, receipt=event.receipt
    )


class ArrowRows(Struct):
    """Rows that are still columns, for a mapping that can take them so."""

    batch: Any
    """A pyarrow RecordBatch, whose names are the rows'."""
    row_set: RowSet
    """Has all but the rows. Columns that the batch lacks come from the file's path."""


class Unparsed(Struct):
    """Rows that are still bytes. The mapping stage parses them, perhaps in another process."""

    parse: Callable[[], Iterable["RowSet | DeadLetter | Notice"]]
    columns: ArrowRows | None = None
    narrowed: "Callable[[Collection[str]], Unparsed] | None" = None
    """Gives the same rows with only these of their columns."""


class Notice(Struct, frozen=True):
    """A warning from a reader."""

    kind: str
    message: str
    file: str | None = None
    """Set for a warning that counts files."""
