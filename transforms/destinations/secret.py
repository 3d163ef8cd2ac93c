"""A key in memory."""

from dataclasses import dataclass, field
from typing import Any

_QUOTED_CHARACTERS = 200


@dataclass(frozen=True)
class Secret:
    """Holds a key without ever printing or serialising it."""

    value: str = field(repr=False)
    found_in: str = ""
    """The variable or flag that gave it."""

    def quote(self, text: object) -> str:
        """A reply's words, shortened and without the key."""
        return " ".join(str(text).replace(self.value, "<key>").split())[:_QUOTED_CHARACTERS]

    def __reduce__(self) -> Any:
        raise TypeError("A key must not be serialised; each worker loads its own.")
