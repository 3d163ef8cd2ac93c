"""Where a row came from, and what is said of one that is not sent."""

from typing import Any, Literal

from msgspec import Struct

from transforms.core.doubts import Doubts
from transforms.core.scalars import Row

Unit = Literal["line", "row", "offset"]
Stage = Literal["read", "map", "deliver"]

Declared = tuple[Literal["json", "instant"], tuple[str, ...]]
"""What a file says of the text at a path: that it is JSON, or a time in UTC that names no zone.

In a path, `*` stands for every key, and nothing for every item of a list.
"""


NEVER_SENT = "never_sent"
"""In `read_as`, for the row of a dead letter that does not say how it was read."""


class Origin(Struct, frozen=True, array_like=True, gc=False):
    """Where rows came from, and what their positions count."""

    file: str
    member: str | None = None
    unit: Unit = "row"
    input: str = ""
    """The input's name, if the run's inputs have names."""
    read_as: tuple[str, ...] = ()
    """How the rows were read: their format, and what was special in their values."""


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
    declared: tuple[Declared, ...] = ()
    doubts: Doubts = ()
    """Those that are still open, which a replay raises again."""
