"""JSON as it is sent, with sorted keys and no spaces: writing it, testing it and cutting it."""

import re
from typing import Any

import msgspec
import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import Indexes, Mask, first_of_run, indexes_of, is_in, starts_of
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.texts import Bytes, Texts
from ampfill.transforms.core.vendor_names import KEYS_OF_WRAPPERS

Flaws = NDArray[np.uint8]
DOUBTFUL, UNENCODABLE, NULLS = 1, 2, 4
"""The flaws of a value's JSON: it may need cleaning, it is missing, or it may hold a null."""

_NO_JSON = b"\0"
_AFTER_A_NUMBER = texts.byte_set(b",}]")
_BEGINNINGS_OF_WRAPPERS = np.unique(
    [int.from_bytes(f'{key}":'.encode()[:3]) for key in (*KEYS_OF_WRAPPERS, "key")]
)
_WRAPPER = r'\{"(%s)":|\{"key":.*_value":' % "|".join(map(re.escape, KEYS_OF_WRAPPERS))  # noqa: UP031
_encoder = msgspec.json.Encoder(order="deterministic", enc_hook=int)
encode_lines = _encoder.encode_lines


def as_json(values: list[Any]) -> Texts:
    try:
        return texts.trimmed(texts.lines_in(encode_lines(values)), 0, 1)
    except (UnicodeError, RecursionError):
        return texts.texts_of(list(map(_json_or_mark, values)))


def _json_or_mark(value: Any) -> bytes:
    try:
        return _encoder.encode(value)
    except (UnicodeError, RecursionError):
        return _NO_JSON


def flaws_of(written: Texts, may_hide_nulls: Mask, for_nulls: int) -> Flaws:
    """Find each text's flaws.

    Long text, NULs, wrappers and deep nesting are doubtful. So is a null that may be a NaN.
    """
    data, offsets = texts.buffer_of(written)
    flaws: Flaws = (offsets[1:] - offsets[:-1] > fields.SHORT_TEXT_CHARACTERS).view(np.uint8)
    if (data == ord("\\")).any():
        flaws |= texts.counts_between(texts.places_of(data, rb"\u0000"), offsets) > 0
    if may_hide_nulls.any():
        flaws |= _may_hold_wrappers(written)
        flaws |= may_hide_nulls & texts.may_nest_beyond(fields.SHALLOW_LEVELS, data, offsets)
        has_null = texts.counts_between(texts.places_of(data, b"null"), offsets) > 0
        flaws[may_hide_nulls & has_null] |= for_nulls
    flaws[data.take(offsets[:-1]) == _NO_JSON[0]] = DOUBTFUL | UNENCODABLE
    return flaws


def _may_hold_wrappers(written: Texts) -> Mask:
    """Find the texts with an object whose first key is a wrapper's."""
    data, offsets = texts.buffer_of(written)
    places = indexes_of(data[: -len('"S":')] == ord("{"))
    first, second, third = (data[shift:].take(places).astype(np.intp) for shift in (2, 3, 4))
    places = places[is_in(first << 16 | second << 8 | third, _BEGINNINGS_OF_WRAPPERS)]
    found: Mask = texts.counts_between(places, offsets) > 0
    if len(at := indexes_of(found)):
        found[at] = texts.as_mask(pc.match_substring_regex(texts.taken(written, at), _WRAPPER))
    return found


def without_point_zero(written: Texts) -> Texts:
    """Rewrite 5.0 as 5, inside JSON objects and lists."""
    data, _ = texts.buffer_of(written)
    places = texts.places_of(data, b".0")
    places = places[_AFTER_A_NUMBER[data.take(places + 2)]]
    if not len(places):
        return written
    is_odd = np.bitwise_xor.reduceat(_are_quotes(data).view(np.uint8), np.append(0, places))
    places = places[np.bitwise_xor.accumulate(is_odd[:-1]) == 0]
    return _without(written, places, places + 2)


def without_null_members(written: Texts) -> Texts:
    data, _ = texts.buffer_of(written)
    quotes, places = indexes_of(_are_quotes(data)), texts.places_of(data, b":null")
    quotes_before = quotes.searchsorted(places)
    is_member = quotes_before % 2 == 0
    # From the comma or brace before its key.
    starts, ends = quotes[quotes_before[is_member] - 2] - 1, places[is_member] + len(":null")
    is_apart = np.ones(len(starts) + 1, bool)
    is_apart[1:-1] = starts[1:] != ends[:-1]
    starts, ends = starts[is_apart[:-1]], ends[is_apart[1:]]
    is_first = data[starts] == ord("{")
    return _without(written, starts + is_first, ends + (is_first & (data[ends] == ord(","))))


def _are_quotes(data: Bytes) -> Mask:
    """Mark the quotes that begin or end a JSON string, and not the escaped ones."""
    are_quotes: Mask = data == ord('"')
    if len(slashes := indexes_of(data == ord("\\"))):
        firsts = first_of_run(np.diff(slashes, prepend=-2) > 1)
        are_quotes[slashes[(slashes - slashes[firsts]) % 2 == 0] + 1] = False
    return are_quotes


def _without(written: Texts, starts: Indexes, ends: Indexes) -> Texts:
    data, offsets = texts.buffer_of(written)
    kept, _ = texts.buffer_of(texts.between(data, np.append(0, ends), np.append(starts, len(data))))
    return texts.from_buffer(kept, offsets - starts_of(ends - starts)[starts.searchsorted(offsets)])
