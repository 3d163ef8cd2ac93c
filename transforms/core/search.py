"""For `find`: which rows hold a value, and what each stage says of their events."""

import re
from typing import Any, Literal, NamedTuple

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.arrays import Mask, indexes_of
from ampfill.transforms.core.dead_letters import DeadLetter, Origin
from ampfill.transforms.core.events import Events, Hint

Status = Literal["sent", "held", "filtered", "yet_to_go"]

_JOINT = r"[-.@:+]"


class Sought:
    """A value as someone types it. A row holds it as a cell, or as whole words in a longer text.

    >>> order = Sought("a-1")
    >>> [order.is_in(one) for one in ({"ids": ["A-1"]}, "/thanks?order=A-1", "A-10", "A-1-B")]
    [True, True, False, False]
    """

    def __init__(self, text: str) -> None:
        value = re.escape(text.strip())
        self._words = re.compile(rf"(?<!\w)(?<!\w{_JOINT}){value}(?!{_JOINT}?\w)", re.IGNORECASE)
        self._is_whole_number = text.strip().isdecimal()
        self._plain = max(re.findall("[A-Za-z0-9]+", text), key=len, default="").lower().encode()
        """A part that JSON writes as it is, and that rules out most rows quickly."""

    def is_in_row(self, row: Any) -> bool:
        return self._plain in jsontext.dumps(row).lower() and self.is_in(row)

    def is_in(self, value: Any) -> bool:
        if isinstance(value, dict | list):
            return any(map(self.is_in, value.values() if isinstance(value, dict) else value))
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        text = "" if value is None else str(value)
        if self._words.search(text.removesuffix(".0") if self._is_whole_number else text):
            return True
        # JSON in a text may have escaped the value.
        is_escaped = "\\" in text and text.lstrip()[:1] in ("{", "[")
        return is_escaped and (inner := jsontext.json_or_text(text)) != text and self.is_in(inner)


class Found(NamedTuple):
    """What becomes of one event of a sought row, or of such a row if it gives none."""

    origin: Origin
    position: int | None
    status: Status
    reason: str = ""
    message: str = ""
    event: Any = None
    receipt: bytes = b""
    letter: DeadLetter | None = None
    """The letter, if it is held before it is a valid event."""
    may_have_receipt: bool = False
    """Whether a receipt would show that it was sent all the same, and not that its like was."""


def found_among(
    events: Events, applies: Mask | bool, status: Status, reason: str = "", message: str = ""
) -> list[Found]:
    """Say the same of each sought event that the mask picks."""
    at = indexes_of(applies & (events.facts["hints"] & Hint.IS_SOUGHT.value > 0))
    letters = events.take(at).letters(reason, message) if len(at) else ()
    said = Found(Origin(""), None, status, reason, message, may_have_receipt=status == "sent")
    return [
        said._replace(
            origin=one.origin, position=one.position, event=one.event, receipt=one.receipt
        )
        for one in letters
    ]


def held(letter: DeadLetter) -> Found:
    place = letter.origin, letter.position
    return Found(*place, "held", letter.reason, letter.message, letter.event, letter=letter)
