"""Derived insert_ids. They are permanent: docs/mapping.md defines them, and tests pin them."""

import binascii
import re
from itertools import repeat

import msgspec
import numpy as np
from xxhash import xxh3_128_digest, xxh3_128_hexdigest

from transforms.core import jsontext
from transforms.core.columns import texts
from transforms.core.columns.column import Column, whole
from transforms.core.columns.texts import Texts
from transforms.core.columns.written import Strings
from transforms.core.errors import UsageError

_POINT_ZERO = re.compile(rb"\.0(?=[,}\]])")
_TEXT_OR_POINT_ZERO = re.compile(rb'("(?:[^"\\]++|\\.)*+")|' + _POINT_ZERO.pattern)
_AFTER_A_NUMBER = texts.byte_set(b",}]")
_DIGITS = 32
_PROBE = {"b": [1e16, 1e15, 1e-7, 1e-5, 5.0, 2**70], "a": "é\x1f\n/"}
_PROBE_TEXT = (
    '{"a":"é\\u001f\\n/","b":[1e16,1000000000000000.0,1e-7,0.00001,5.0,1180591620717411303424]}'
).encode()


def derive(canonical: bytes) -> str:
    return xxh3_128_hexdigest(_without_point_zero(canonical))


def _without_point_zero(text: bytes) -> bytes:
    """One format writes 5 where another writes 5.0, and both are the same event."""
    parts = _POINT_ZERO.split(text)
    if len(parts) == 1:
        return text
    # With no escapes, a place is inside a string only after an odd number of quotes.
    if b"\\" not in text and not any(map((1).__and__, map(bytes.count, parts, repeat(b'"')))):
        return b"".join(parts)
    return _TEXT_OR_POINT_ZERO.sub(lambda found: found[1] or b"", text)


def derive_all(canonical: Texts, salts: Column) -> Column:
    digits = binascii.hexlify(digest_all(canonical, salts))
    return whole(Strings(texts.from_buffer(digits, np.arange(0, len(digits) + 1, _DIGITS))))


def digest_all(canonical: Texts, salts: Column) -> bytes:
    """Sixteen bytes for each."""
    hashed, (data, offsets) = texts.to_list(canonical), texts.buffer_of(canonical)
    places = texts.places_of(data, b".0")
    places = places[_AFTER_A_NUMBER[data[places + 2]]]
    for index in np.flatnonzero(texts.counts_between(places, offsets)).tolist():
        hashed[index] = _without_point_zero(hashed[index])
    if salts.is_given().any():
        return b"".join(
            map(xxh3_128_digest, map(bytes.__add__, hashed, texts.to_list(salts.utf8())))
        )
    return b"".join(map(xxh3_128_digest, hashed))


def check_encoder() -> None:
    """A JSON library that spelled a number differently would change ids, and double a history."""
    if jsontext.canonical(_PROBE) != _PROBE_TEXT:
        raise UsageError(
            f"msgspec {msgspec.__version__} writes JSON differently, which would change derived "
            "insert_ids. Install the version in ampfill's requirements.txt."
        )


def from_key(key: str, event_type: str) -> str:
    return xxh3_128_hexdigest(f"{key}\n{event_type}".encode())
