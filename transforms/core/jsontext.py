"""JSON text, read and written without losing digits or bytes."""

import ast
import contextlib
import json
import re
import threading
import warnings
from typing import Any

import msgspec

from ampfill.transforms.core.scalars import plain

_TEXT_OR_UNDEFINED = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|\bundefined\b', re.DOTALL)
_TEXT_OR_NAN = re.compile(r"""("(?:[^"\\]++|\\.)*+"?|'(?:[^'\\]++|\\.)*+'?)|\b(?:nan|NaT)\b|<NA>""")
_LONGEST_LITERAL = 200_000
_ignoring_warnings = threading.Lock()
"""Ignore warnings, under a lock: two threads that overlapped would do so for good."""
_decode = msgspec.json.Decoder().decode
_encode = msgspec.json.Encoder().encode
canonical = msgspec.json.Encoder(order="deterministic").encode
"""Encodes JSON with sorted keys, so that equal values give equal bytes."""


def loads(text: bytes | str) -> Any:
    """Parse JSON, including the NaN and Infinity that Python writes. Raises ValueError."""
    try:
        try:
            return _decode(text)
        except (msgspec.DecodeError, UnicodeEncodeError):
            return json.loads(text.decode() if isinstance(text, bytes) else text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def loads_nearly(text: str) -> Any:
    """Parse JSON, JSON with Snowflake's `undefined`, or what Python prints for a dict or a list."""
    try:
        return loads(text)
    except ValueError:
        with contextlib.suppress(ValueError):
            return loads(without_undefined(text))
        if len(text) <= _LONGEST_LITERAL and text.lstrip().startswith(("{", "[")):
            with contextlib.suppress(
                ValueError, SyntaxError, TypeError, RecursionError, MemoryError
            ):
                literal = _TEXT_OR_NAN.sub(lambda found: found[1] or "None", text.strip())
                with _ignoring_warnings, warnings.catch_warnings(action="ignore"):
                    return plain(ast.literal_eval(literal))
        raise


def without_undefined(text: str) -> str:
    return _TEXT_OR_UNDEFINED.sub(lambda found: found[1] or "null", text)


def json_or_text(value: Any) -> Any:
    with contextlib.suppress(ValueError):
        return loads(value) if type(value) is str else value
    return value


def loads_object(text: bytes | str) -> dict[str, Any]:
    """The object in `text`, or an empty one if it holds anything else."""
    try:
        value = loads(text)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}


def dumps(value: Any) -> bytes:
    try:
        return _encode(value)
    except UnicodeEncodeError:
        # Lone surrogates stand for bytes that were not text; only escapes can carry them.
        return json.dumps(value, default=lambda raw: loads(bytes(raw))).encode()


def indented(value: Any) -> bytes:
    """Write JSON for people to read. Text that is not valid Unicode is escaped."""
    return json.dumps(value, indent=2, ensure_ascii=False).encode(errors="backslashreplace") + b"\n"
