"""Printing. Text from the data cannot move the cursor, recolour or reorder a terminal."""

import json
import re
import sys
from typing import TextIO

import msgspec

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def say(*lines: str, to: TextIO | None = None) -> None:
    stream = to or sys.stdout
    text = "\n".join(map(printable, lines))
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say_json(value: object) -> None:
    """Print JSON. It is in ASCII, so that `say` has nothing to escape in its own way."""
    say(*json.dumps(msgspec.to_builtins(value), indent=2).split("\n"))


def complain(message: str) -> None:
    say(f"ampfill: {message}", to=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5_400 else f"{seconds / 3_600:.1f} h"


def money(by_currency: dict[str, float]) -> str:
    return ", ".join(f"{amount:,.2f} {name}".strip() for name, amount in by_currency.items())
