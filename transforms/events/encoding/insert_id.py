"""Derived insert_ids. They are permanent: docs/mapping.md defines them, and tests pin them."""

import binascii

import msgspec
import numpy as np
from xxhash import xxh3_128_digest, xxh3_128_hexdigest

from transforms.core import jsontext
from transforms.core.columns import texts
from transforms.core.columns.column import Column, whole
from transforms.core.columns.texts import Texts
from transforms.core.columns.written import Strings
from transforms.core.errors import UsageError

_AFTER_A_NUMBER = texts.byte_set(b",}]")
_DIGITS = 32
_PROBE = {"b": [1e16, 1e15, 1e-7, 1e-5, 5.0, 2**70], "a": "é\x1f\n/"}
_PROBE_TEXT = (
    '{"a":"é\\u001f\\n/","b":[1e16,1000000000000000.0,1e-7,0.00001,5.0,1180591620717411303424]}'
).encode()


def derive_all(canonical: Texts, salts: Column) -> Column:
    digits = binascii.hexlify(digest_all(canonical, salts))
    return whole(Strings(texts.from_buffer(digits, np.arange(0, len(digits) + 1, _DIGITS))))


def digest_all(canonical: Texts, salts: Column) -> bytes:
    """Sixteen bytes for each."""
    hashed = _without_point_zero(canonical)
    if salts.is_given().any():
        hashed = texts.side_by_side(hashed, salts.utf8())
    return b"".join(map(xxh3_128_digest, texts.to_list(hashed)))


def _without_point_zero(canonical: Texts) -> Texts:
    """One format writes 5 where another writes 5.0, and both are the same event."""
    data, offsets = texts.buffer_of(canonical)
    places = texts.places_of(data, b".0")
    places = places[_AFTER_A_NUMBER[data[places + 2]]]
    at = np.flatnonzero(texts.counts_between(places, offsets))
    if not len(at):
        return canonical
    # A place is inside a string after an odd number of quotes, apart from escaped ones.
    some, starts = texts.buffer_of(texts.taken(canonical, at))
    bare = np.frombuffer(some.tobytes().replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    owners = offsets[at].searchsorted(places, "right") - 1
    within = places - offsets[at][owners] + starts[owners]
    places = places[texts.places_of(bare, b'"').searchsorted(within) % 2 == 0]
    # What lies between the places, as texts of which every other one is kept.
    cuts = np.sort(np.concatenate([offsets, offsets[1:-1], places, places + 2]))
    kept, _ = texts.buffer_of(texts.from_buffer(data, cuts).take(np.arange(0, len(cuts) - 1, 2)))
    return texts.from_buffer(kept, offsets - 2 * places.searchsorted(offsets))


def check_encoder() -> None:
    """A JSON library that spelled a number differently would change ids, and double a history."""
    if jsontext.canonical(_PROBE) != _PROBE_TEXT:
        raise UsageError(
            f"msgspec {msgspec.__version__} writes JSON differently, which would change derived "
            "insert_ids. Install the version in ampfill's requirements.txt."
        )


def from_key(key: str, event_type: str) -> str:
    return xxh3_128_hexdigest(f"{key}\n{event_type}".encode())
