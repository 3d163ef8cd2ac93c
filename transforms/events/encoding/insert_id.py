"""Derived insert_ids. They are permanent: docs/mapping.md defines them, and tests pin them."""

import re
from itertools import compress, count

import msgspec
from xxhash import xxh3_128_hexdigest

from transforms.core import jsontext
from transforms.core.errors import UsageError

_POINT_ZERO = re.compile(rb"\.0(?=[,}\]])")
_TEXT_OR_POINT_ZERO = re.compile(rb'("(?:[^"\\]++|\\.)*+")|' + _POINT_ZERO.pattern)
_PROBE = {"b": [1e16, 1e15, 1e-7, 1e-5, 5.0, 2**70], "a": "é\x1f\n/"}
_PROBE_TEXT = (
    '{"a":"é\\u001f\\n/","b":[1e16,1000000000000000.0,1e-7,0.00001,5.0,1180591620717411303424]}'
).encode()


def derive(canonical: bytes, salt: str | None = None) -> str:
    # One format writes 5 where another writes 5.0, and both are the same event.
    canonical = _without_point_zero(canonical)
    return xxh3_128_hexdigest(canonical + salt.encode(errors="replace") if salt else canonical)


def _without_point_zero(text: bytes) -> bytes:
    parts = _POINT_ZERO.split(text)
    if len(parts) == 1:
        return text
    # With no escapes, a place is inside a string only after an odd number of quotes.
    if b"\\" not in text and not any(part.count(b'"') % 2 for part in parts):
        return b"".join(parts)
    return _TEXT_OR_POINT_ZERO.sub(lambda found: found[1] or b"", text)


def derive_all(canonical: list[bytes], salts: list[str | None]) -> list[str]:
    if any(salts):
        return list(map(derive, canonical, salts))
    ids = list(map(xxh3_128_hexdigest, canonical))
    for index in compress(count(), map(_POINT_ZERO.search, canonical)):
        ids[index] = derive(canonical[index])
    return ids


def check_encoder() -> None:
    """A JSON library that spelled a number differently would change ids, and double a history."""
    if jsontext.canonical(_PROBE) != _PROBE_TEXT:
        raise UsageError(
            f"msgspec {msgspec.__version__} writes JSON differently, which would change derived "
            "insert_ids. Install the version in ampfill's requirements.txt."
        )


def from_key(key: str, event_type: str) -> str:
    return xxh3_128_hexdigest(f"{key}\n{event_type}".encode())
