"""Telling the ledger which order an event books, so that it can see one being booked again."""

import contextlib
import re
from typing import Any

from ampfill.transforms.core.arrays import mask_at
from ampfill.transforms.core.columns.column import Column
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.events import Hint, order_digest
from ampfill.transforms.core.fields import PLACEHOLDER_IDS
from ampfill.transforms.core.names import fold
from ampfill.transforms.events.mapping.presets.preset import Draft
from ampfill.transforms.events.values.conversions import to_float
from ampfill.transforms.events.values.ids import id_text

OPTION = "repeated_orders"
CHOICES = ("skip", "warn", "send")

_PURCHASE = re.compile(
    r"(inapp)?purchased?|refund(ed)?|(purchase|order|checkout)(completed?|placed|refunded)"
    r"|(completed?|placed)(purchase|order|checkout)"
)
_OF_AN_ITEM = re.compile(r"sku|line.*|(product|item|variant)(id|name|sku)?")


def is_named_like_a_purchase(event_type: object) -> bool:
    return bool(_PURCHASE.fullmatch(fold(str(event_type))))


def of_purchases(draft: Draft) -> None:
    """Note the orders of events that are named like purchases and are not line items."""
    event = draft.event
    is_purchase = event["event_type"].test(is_named_like_a_purchase) & event["revenue"].is_present()
    if not is_purchase.any():
        return
    entries = event["event_properties"].where(is_purchase).entries()
    names = entries.keys.map(fold)
    is_item = mask_at(entries.rows[names.test(_OF_AN_ITEM.fullmatch)], len(event))
    ids = entries.only(names.is_among("orderid", "transactionid")).first_values(len(event))
    note_orders(draft, ids.where(~is_item & ~event["productId"].is_present()), event["revenue"])


def note_orders(draft: Draft, ids: Column, amounts: Column) -> None:
    """Note which order each event books. `ids` are null for the events that book none."""
    choice, booking = draft.options[OPTION], draft.source.where(ids.is_present())
    if choice != "send" and booking.active().any():
        draft.event.order_digest = booking.each(_digest, ids, amounts)
        draft.event.hint(
            draft.event.order_digest.is_present() & (choice == "skip"), Hint.BOOKS_ONCE
        )


def _digest(given: Any, amount: Any) -> int | None:
    """Digest an order. A placeholder, such as a tag manager's unfilled variable, gives None."""
    with contextlib.suppress(Refused):
        text = id_text("order", given)
        if text and text.lower() not in PLACEHOLDER_IDS and not text.startswith(("{{", "${")):
            return order_digest(text, (amount and to_float("revenue", amount)) or 0.0)
    return None
