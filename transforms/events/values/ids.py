"""User, device and insert ids as text."""

import re
import string
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ampfill.transforms.core.arrays import Mask, indexes_of
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.texts import Texts
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.fields import PLACEHOLDER_IDS, SHORT_TEXT_CHARACTERS
from ampfill.transforms.core.names import show
from ampfill.transforms.core.scalars import short_float
from ampfill.transforms.events.values.conversions import invalid, to_text, unwrapped

_WHOLE = re.compile(r"(-?[1-9]\d*|0)\.0+", re.ASCII)
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?[eE]\+\d\d?", re.ASCII)
_DRESSED = re.compile(r"""=?".+"|'.+|\d{1,3}(,\d{3})+(\.0+)?""", re.ASCII | re.DOTALL)
_EXACT_FLOAT_DIGITS = 15
_UNUSUAL = ~texts.byte_set((string.ascii_letters + string.digits + '_:.@/|$-"').encode())
_PLACEHOLDERS_AS_JSON = pa.array([f'"{text}"' for text in PLACEHOLDER_IDS], pa.large_string())


def id_text(name: str, value: Any, keep_scientific: bool = False) -> str | None:
    """Write an id as text, so that 17850, 17850.0 and " 17850 " are one. Refuse lost digits."""
    if type(value) is dict:
        value = unwrapped(name, value, "an id")
    if isinstance(value, bool):
        raise invalid(name, value, "an id")
    text = ("" if value is None else to_text(name, value) or "").strip()
    if not keep_scientific and (_SCIENTIFIC.fullmatch(text) or _is_rounded(value, text)):
        raise rounded(name, value)
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text or None


def rounded(name: str, value: Any) -> Refused:
    return Refused(
        "rounded_id",
        f"{name} is {show(value)}: a spreadsheet or a floating-point column has rounded it, "
        "so different ids may have become one. Export the column as text. If your ids really "
        "look like this, pass --keep_scientific_ids.",
    )


def may_be_rounded_float32(value: Any) -> bool:
    if type(value) is not float or not abs(value) < 1e38 or short_float(value) != value:
        return False
    return abs(value) >= 2**24 if value.is_integer() else sum(map(str.isdigit, repr(value))) > 6


def is_dressed(text: str) -> bool:
    """Whether an id has the quotes or separators with which a report or a spreadsheet shows it."""
    return bool(_DRESSED.fullmatch(text))


def are_plain_ids(written: Texts, shortest: int) -> Mask:
    """Mark only the JSON strings that need no change, warning or refusal as ids."""
    data, offsets = texts.buffer_of(written)
    lengths, are_plain = np.diff(offsets) - len('""'), data[offsets[:-1]] == ord('"')
    are_plain &= texts.counts_between(indexes_of(_UNUSUAL.take(data)), offsets) == 0
    has_point_zero = texts.counts_between(texts.places_of(data, b".0"), offsets) > 0
    are_plain &= ~(has_point_zero & (data[offsets[1:] - 2] == ord("0")))
    lower = pc.ascii_lower(written.view(pa.large_string()))
    are_plain &= ~texts.as_mask(pc.is_in(lower, _PLACEHOLDERS_AS_JSON))
    return np.asarray(are_plain & (shortest <= lengths) & (lengths <= SHORT_TEXT_CHARACTERS))


def _is_rounded(value: Any, text: str) -> bool:
    if not isinstance(value, float) or not text:
        whole = _WHOLE.fullmatch(text)
        return bool(whole and len(whole[1]) > _EXACT_FLOAT_DIGITS and abs(float(text)) >= 2**53)
    if value.is_integer():
        return abs(value) >= 2**53
    # As a number, 1871520000.1754700000 has lost its zeros, and could have been other ids too.
    return Decimal(text) != Decimal(value) or sum(map(str.isdigit, text)) > _EXACT_FLOAT_DIGITS
