"""A key in memory."""

import json
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote_plus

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
        spellings = (self.value, escaped, escaped.replace("/", "\\/"), quote_plus(self.value))
        for spelling in filter(None, spellings):
            without_key = without_key.replace(spelling, "<key>")
        return " ".join(without_key.split())[:_QUOTED_CHARACTERS]

    def __reduce__(self) -> Any:
        raise TypeError("A key must not be serialised; each worker loads its own.")
