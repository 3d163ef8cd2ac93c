"""What a format's reader is given, and what it gives back."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ampfill.transforms.core.dead_letters import DeadLetter, Origin, Unit
from ampfill.transforms.core.doubts import Notice
from ampfill.transforms.core.rows import RowSet, Unparsed
from ampfill.transforms.read.streams.stream import BLOCK_BYTES, MAX_ROW_BYTES, has_zeros

ROWS_PER_SET = 8_500
BYTES_PER_SET = 16 * BLOCK_BYTES
"""A set of rows has about this much at most. Work on a column has a cost for each set."""
LINES_PER_SET = 6_000
"""Text gets smaller sets, as it is held for longer and would leave holes in the heap."""


class Skipped(NamedTuple):
    """A file, or a member of an archive, that is not data."""

    path: str
    is_member: bool


Item = RowSet | Unparsed | DeadLetter | Notice | Skipped


def block_bytes(head: bytes) -> int:
    """Work out how many bytes make a set of rows, in a text that begins with `head`."""
    return min(BYTES_PER_SET, LINES_PER_SET * (1 + len(head) // (1 + head.count(b"\n"))))


def parsed(items: Iterable[Item]) -> Iterator[Item]:
    """Parse any rows that are still bytes, for a caller that must see the rows themselves."""
    for item in items:
        yield from item.parse() if isinstance(item, Unparsed) else [item]


def with_each_set(item: Item, change: Callable[[RowSet], RowSet]) -> Item:
    """Apply a change to each set of rows. Unparsed rows are changed once they are parsed."""
    if isinstance(item, Unparsed):
        return Unparsed(partial(_parse_and_change, item, change))
    return change(item) if isinstance(item, RowSet) else item


def _parse_and_change(rows: Unparsed, change: Callable[[RowSet], RowSet]) -> Iterator[Any]:
    return (with_each_set(item, change) for item in rows.parse())


@dataclass(frozen=True)
class ReadSettings:
    """Overrides for what is otherwise detected from each file's content."""

    format: str | None = None
    dialect: str | None = None
    columns: tuple[str, ...] = ()
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    nulls: tuple[str, ...] = ()
    sheet: str | None = None
    keeps_wrapper: bool = False
    """Whether an object around a JSON file's rows is itself the row, for the mapping to open."""


@dataclass(frozen=True)
class FilePart:
    """A file, a member of a zip file, or the rows that start in a range of a file's bytes."""

    path: str
    """The path as messages have it, which is always valid text."""
    settings: ReadSettings
    member: str | None = None
    start: int = 0
    end: int | None = None

    def origin(self, unit: Unit) -> Origin:
        read_as = (self.settings.format,) if self.settings.format else ()
        return Origin(self.path, self.member, unit, read_as=read_as)

    def skipped(self) -> Skipped:
        return Skipped("/".join(filter(None, (self.path, self.member))), self.member is not None)

    def letter(
        self, reason: str, message: str, unit: Unit, position: int | None, row: object = None
    ) -> DeadLetter:
        return DeadLetter("read", reason, message, self.origin(unit), position, row)

    def damage(self, cause: object, unit: Unit, position: int, row: bytes = b"") -> DeadLetter:
        message = (
            f"The file is truncated or corrupt at {unit} {position} ({cause}). What could be read "
            "was used. Export or copy the file again, and run the same command."
        )
        return self.letter("damaged_file", message, unit, position, row or None)

    def oversize(self, unit: Unit, position: int, beginning: bytes) -> DeadLetter:
        if has_zeros(beginning):
            return self.damage("a run of zero bytes", unit, position)
        message = (
            f"The row is over the limit of {MAX_ROW_BYTES:,} bytes; only its beginning is kept "
            "here. Export it without its largest column, or check the file's line ends."
        )
        return self.letter("row_too_large", message, unit, position, beginning[:1000])


def unwrap_lists(row_set: RowSet) -> RowSet:
    return replace(row_set, rewrites=(*row_set.rewrites, _unwrapped))


def _unwrapped(value: Any) -> Any:
    if type(value) is list:
        return list(map(_unwrapped, value))
    if type(value) is not dict:
        return value
    items = value.get("list") if len(value) == 1 else None
    if type(items) is list and all(
        type(one) is dict and one.keys() <= {"element"} for one in items
    ):
        return [_unwrapped(one.get("element")) for one in items]
    return {key: _unwrapped(item) for key, item in value.items()}
