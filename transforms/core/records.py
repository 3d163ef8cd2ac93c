"""Where a row came from, and what is said of one that is not sent."""

from typing import Any, Literal

from msgspec import Struct

from transforms.core.doubts import Doubts

Row = dict[str, Any]
"""Columns by name. Every reader gives JSON values, so a dead letter can hold a row as it was."""

Unit = Literal["line", "row", "offset"]
Stage = Literal["read", "map", "deliver"]

Declared = tuple[Literal["json", "instant"], tuple[str, ...]]
"""What a file says of the text at a path: that it is JSON, or a time in UTC that names no zone.

In a path, `*` stands for every key, and nothing for every item of a list.
"""

NULL_CELL = "NULL"
"""Unquoted in delimited text, it stands for no value."""

DAY_MS = 86_400_000


class Origin(Struct, frozen=True, array_like=True, gc=False):
    """Where rows came from, and what their positions count."""

    file: str
    member: str | None = None
    unit: Unit = "row"
    input: str = ""
    """The input's name, if the run's inputs have names."""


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
    marks: int = 0
    """The corrections that touched its row, where a replay must know them."""
    declared: tuple[Declared, ...] = ()
    doubts: Doubts = ()
    """Those that are still open, which a replay raises again."""


class Notice(Struct, frozen=True):
    """A warning from a reader."""

    kind: str
    message: str
    file: str | None = None
    """Set for a warning that counts files."""
