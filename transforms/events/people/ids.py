"""The ids by which a row says whose it is, before anything has checked them."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms.core.arrays import Flags, places_in
from transforms.core.columns import search, texts
from transforms.core.columns.column import Store
from transforms.core.columns.kinds import INT, WORDS
from transforms.core.columns.written import Strings
from transforms.core.errors import Refused
from transforms.core.fields import PLACEHOLDER_IDS
from transforms.core.names import fold
from transforms.events.values.ids import id_text
from transforms.events.values.padding import without_padding

BODY_IDS = {"user_id": ("user_id", "userId"), "device_id": ("device_id", "anonymousId")}
"""Where an event, and a gateway's message, have their ids."""
_NO_IDS = pa.array(["", *PLACEHOLDER_IDS], pa.large_string())
_ID_NAME = re.compile(
    r"((domain|network)?user|userpseudo|device|anonymous|distinct)id|(user)?email(address)?"
)


@lru_cache(maxsize=20_000)
def is_id_name(name: str) -> bool:
    """Whether a column so named says whose its row is, even if the mapping does not use it."""
    return bool(_ID_NAME.fullmatch(fold(name)))


def as_id(value: Any) -> str:
    """As it would be sent. Empty for what is no id."""
    try:
        text = id_text("id", without_padding(value) if type(value) is str else value, True) or ""
    except Refused:
        return ""
    return "" if text.lower() in PLACEHOLDER_IDS else text


def ids_in(store: Store) -> Store:
    """Text, with `as_id` for each value that is no placeholder. Mostly it is the same store."""
    if store.may_hold == INT and store.integers.min() >= 0:
        return Strings(store.json)
    data, offsets = texts.buffer_of(store.utf8)
    is_plain = store.kinds == WORDS
    if len(data):
        first, last = data.take(offsets[:-1], mode="clip"), data.take(offsets[1:] - 1, mode="clip")
        is_plain &= (np.minimum(first, last) > ord(" ")) & (np.maximum(first, last) <= ord("~"))
        has_point_zero = search.counts_between(search.places_of(data, b".0"), offsets) > 0
        is_plain &= ~(has_point_zero & (last == ord("0")))
    if is_plain.all():
        return store
    places, at = store.every.copy(), places_in(~is_plain)
    places[at] = store.size + np.arange(len(at))
    mended = Store(list(map(as_id, store.read(at)))).utf8
    return Strings(texts.taken(pa.concat_arrays([store.utf8, mended]), places))


def are_absent(ids: Store) -> Flags:
    """Of what `ids_in` gives."""
    return texts.as_flags(pc.is_in(pc.ascii_lower(ids.utf8.view(pa.large_string())), _NO_IDS))
