"""Derived insert_ids. They are permanent, and docs/internals/ids.md defines them."""

import binascii
from operator import add

import msgspec
import numpy as np
from xxhash import xxh3_128_digest, xxh3_128_hexdigest

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.canonical import without_point_zero
from ampfill.transforms.core.columns.column import Column, as_column
from ampfill.transforms.core.columns.text_stores import Strings
from ampfill.transforms.core.columns.texts import Texts
from ampfill.transforms.core.errors import UsageError

_DIGITS = 32
_PROBE = {"b": [1e16, 1e15, 1e-7, 1e-5, 5.0, 2**70], "a": "é\x1f\n/"}
_PROBE_TEXT = (
    '{"a":"é\\u001f\\n/","b":[1e16,1000000000000000.0,1e-7,0.00001,5.0,1180591620717411303424]}'
).encode()


def derive_all(canonical: Texts, salts: Column) -> Column:
    digits = binascii.hexlify(digest_all(canonical, salts))
    return as_column(Strings(texts.from_buffer(digits, np.arange(0, len(digits) + 1, _DIGITS))))


def digest_all(canonical: Texts, salts: Column) -> bytes:
    """Digest each event into 16 bytes. 5.0 counts as 5, as formats differ in which they write."""
    hashed = texts.one_by_one(without_point_zero(canonical))
    if salts.is_present().any():
        hashed = map(add, hashed, texts.to_list(salts.utf8()))
    return b"".join(map(xxh3_128_digest, hashed))


def check_encoder() -> None:
    """Refuse a JSON library that spells values differently.

    It would change derived ids, and so send a whole history again.
    """
    if jsontext.canonical(_PROBE) != _PROBE_TEXT:
        raise UsageError(
            f"msgspec {msgspec.__version__} writes JSON differently, which would change derived "
            "insert_ids. Install the version in ampfill's requirements.txt."
        )


def from_key(key: str, event_type: str) -> str:
    return xxh3_128_hexdigest(f"{key}\n{event_type}".encode())
