"""strptime patterns. Python takes some in silence that lose a part of the time."""

import re
from datetime import UTC, datetime

from transforms.core.errors import UsageError
from transforms.core.names import show

_DIRECTIVE = re.compile("%.", re.DOTALL)
_PARTS = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"}
_EXAMPLE = datetime(2001, 2, 3, 16, 5, 6, tzinfo=UTC)
_ZONE = re.compile(r"(?<![A-Za-z])(?:Z|UTC|GMT)(?![-+\w])|[-+]\d\d(?::?\d\d)?$")
_HALF_OF_DAY = re.compile(r"(?i)(?<![a-z])[AP]M(?![a-z])")


def checked_format(pattern: str) -> str:
    try:
        text = _EXAMPLE.strftime(pattern)
        read = datetime.strptime(text, pattern).replace(tzinfo=UTC)
    except (ValueError, re.error):
        read = datetime.min
    if read.year != _EXAMPLE.year:
        raise UsageError(f"{show(pattern)} is not a date format. Write it like '%d/%m/%Y %H:%M'.")
    if fault := _fault_in(pattern, text, read):
        raise UsageError(f"The format {show(pattern)} would misread times. {fault}")
    return pattern


def _fault_in(pattern: str, text: str, read: datetime) -> str | None:
    directives = _DIRECTIVE.findall(pattern)
    if "%p" not in directives and ("%I" in directives or _HALF_OF_DAY.search(_literal(pattern))):
        return "Write %H for a 24-hour clock, or %I with %p for AM and PM."
    lost = [name for name in _PARTS if getattr(read, name) != getattr(_EXAMPLE, name)]
    # It may stop at any part. One that it names and then ignores shows when it is written again.
    if lost and (lost != list(_PARTS)[-len(lost) :] or read.strftime(pattern) != text):
        meanings = "%m is the month and %M the minute"
        return f"It loses the {lost[0]}, which is {_PARTS[lost[0]]} ({meanings})."
    clock = "".join(one[1] for one in directives if one in ("%H", "%I", "%M", "%S"))
    if clock and not re.fullmatch("[HI](MS?)?", clock):
        return "A clock reads %H:%M:%S, in that order."
    return None


def zone_written_in(pattern: str) -> str | None:
    """A zone that it spells out after its clock, which strptime matches and then forgets."""
    after_clock = re.split("%[HIMSfp]", pattern)
    found = _ZONE.search(_literal(after_clock[-1])) if after_clock[1:] else None
    return found[0] if found and not {"%z", "%Z"} & set(_DIRECTIVE.findall(pattern)) else None


def _literal(pattern: str) -> str:
    return _DIRECTIVE.sub(" ", pattern)
