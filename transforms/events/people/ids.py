"""The ids by which a row says whose it is, before anything has checked them."""

import re
from functools import lru_cache, partial
from typing import Any

import numpy as np

from transforms.core.arrays import places_in
from transforms.core.columns import texts
from transforms.core.columns.column import Store, whole
from transforms.core.columns.kinds import INT, NULL
from transforms.core.columns.texts import Texts
from transforms.core.errors import Refused
from transforms.core.fields import PLACEHOLDER_IDS
from transforms.core.names import fold
from transforms.events.values.ids import are_plain_ids, id_text
from transforms.events.values.padding import without_padding

BODY_IDS = {"user_id": ("user_id", "userId"), "device_id": ("device_id", "anonymousId")}
"""Where an event, and a gateway's message, have their ids."""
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


def ids_in(store: Store) -> list[bytes]:
    """`as_id` for each of its values."""
    written: Texts = store.json
    is_plain = whole(store).test_json(partial(are_plain_ids, shortest=1))
    is_number = (store.kinds == INT) & (store.integers > 0) if store.may_hold & INT else None
    if is_plain.all():
        return texts.to_list(store.utf8)
    if is_number is not None and is_number.all():
        return texts.to_list(written)
    ids = np.full(store.size, b"", object)
    if len(at := places_in(is_plain)):
        ids[at] = texts.to_list(texts.taken(store.utf8, at))
    at = places_in(~is_plain & (store.kinds != NULL))
    ids[at] = [as_id(value).encode(errors="replace") for value in store.read(at)]
    return list(ids.tolist())
