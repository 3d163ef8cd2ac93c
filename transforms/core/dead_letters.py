"""Where a row came from, the dead letter that says why it was not sent, and that letter's file.

A file of dead letters has one JSON object on each line.
"""

import base64
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Struct

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.doubts import ACCEPTABLE, Doubt, Doubts
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.scalars import Row

Unit = Literal["line", "row", "offset"]
Stage = Literal["read", "map", "deliver"]

Declared = tuple[Literal["json", "instant"], tuple[str, ...]]
"""What a file says of the text at a path: that it is JSON, or a time in UTC that names no zone.

In a path, `*` stands for every key, and nothing for every item of a list.
"""


NEVER_SENT = "never_sent"
"""The `read_as` of a letter that has none. The release that wrote it did not send its row."""


_FORMATS = ("avro", "parquet", "orc", "excel", "jsonl", "json", "csv")


class Origin(Struct, frozen=True, array_like=True, gc=False):
    """Where rows came from, and what their positions count."""

    file: str
    member: str | None = None
    unit: Unit = "row"
    input: str = ""
    """The input's name, if the run's inputs have names."""
    read_as: tuple[str, ...] = ()
    """How the rows were read: their format, and what was special in their values."""

    @property
    def format(self) -> str:
        """The format of the rows' file, or nothing if they are from no file."""
        return next((name for name in _FORMATS if name in self.read_as), "")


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
    receipt: bytes = b""
    """The receipt that a valid event will have once it is delivered."""
    declared: tuple[Declared, ...] = ()
    doubts: Doubts = ()
    """The doubts that are still open, which a replay raises again."""


FORMAT_VERSION = 1
FOLDER = "dead_letters"
NO_POSITION = -1
_UNITS: tuple[Unit, ...] = ("line", "row", "offset")


def to_line(letter: DeadLetter) -> bytes:
    record: Row = {
        "format_version": FORMAT_VERSION,
        "reason": letter.reason,
        "message": letter.message,
        "retryable": letter.retryable,
        "stage": letter.stage,
        "source": source_of(letter.origin, letter.position),
    }
    if letter.event is not None:
        record["event"] = (
            msgspec.Raw(letter.event) if isinstance(letter.event, bytes) else letter.event
        )
    elif isinstance(letter.row, bytes):
        try:
            record["row"] = letter.row.decode()
        except UnicodeDecodeError:
            record |= {"row": base64.b64encode(letter.row).decode(), "row_encoding": "base64"}
    else:
        record["row"] = letter.row
    if letter.origin.input:
        record["input"] = letter.origin.input
    if letter.receipt:
        record["receipt"] = letter.receipt.hex()
    record["read_as"] = letter.origin.read_as
    if letter.declared:
        record["declared"] = letter.declared
    if letter.doubts:
        record["doubts"] = [[one.kind, one.subject] for one in letter.doubts]
    return jsontext.dumps(record) + b"\n"


def source_of(origin: Origin, position: int | None) -> Row:
    source: Row = {"file": origin.file}
    if origin.member:
        source["member"] = origin.member
    if position not in (None, NO_POSITION):
        source[origin.unit] = position
    return source


def place_of(origin: Origin, position: int | None) -> str:
    """Say where a row is, as in `events.csv line 12`."""
    return source_text(source_of(origin, position))


def source_text(source: Row) -> str:
    parts = source.items()
    return " ".join(str(value) if name == "file" else f"{name} {value}" for name, value in parts)


class _Stored(msgspec.Struct):
    reason: str
    message: str
    retryable: bool
    stage: Stage
    source: dict[str, Any]
    row: Any = None
    row_encoding: str | None = None
    event: dict[str, Any] | None = None
    input: str = ""
    receipt: Annotated[str, msgspec.Meta(pattern="^([0-9a-f]{48})?$")] = ""
    read_as: tuple[str, ...] | None = None
    corrections: tuple[str, ...] = ()
    """A letter without `read_as` may name the corrections that touched its row."""
    declared: tuple[Declared, ...] = ()
    doubts: tuple[tuple[str, str], ...] = ()


def from_record(record: Row) -> DeadLetter:
    """Parse a dead letter.

    Raises ValueError if it is none, and UsageError if a later release wrote it.
    """
    version = record.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise UsageError(f"These dead letters have format version {version}. Upgrade ampfill.")
    try:
        stored = msgspec.convert(record, _Stored)
        unit = next((unit for unit in _UNITS if unit in stored.source), "row")
        read_as = stored.corrections or (NEVER_SENT,) if stored.read_as is None else stored.read_as
        place = [stored.source["file"], stored.source.get("member"), unit, stored.input, read_as]
        origin = msgspec.convert(place, Origin)
        position = msgspec.convert(stored.source.get(unit, NO_POSITION), int)
        doubts = tuple(Doubt(*pair) for pair in stored.doubts)
        if unknown := {one.kind for one in doubts}.difference(ACCEPTABLE):
            raise KeyError(min(unknown))
    except (msgspec.ValidationError, KeyError) as error:
        raise ValueError(str(error)) from None
    row = stored.row
    if isinstance(row, str):
        row = base64.b64decode(row) if stored.row_encoding == "base64" else row.encode()
    return DeadLetter(
        stored.stage,
        stored.reason,
        stored.message,
        origin,
        position,
        row,
        stored.event,
        stored.retryable,
        bytes.fromhex(stored.receipt),
        stored.declared,
        doubts,
    )
