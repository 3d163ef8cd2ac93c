"""A key in memory."""

import json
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
        # A reply in JSON may spell the key with escapes.
        escaped = json.dumps(self.value)[1:-1]
        without_key = str(text)
        for spelling in (self.value, escaped, escaped.replace("/", "\\/")):
            without_key = without_key.replace(spelling, "<key>")
        return " ".join(without_key.split())[:_QUOTED_CHARACTERS]

    def __reduce__(self) -> Any:
        raise TypeError("A key must not be serialised; each worker loads its own.")
