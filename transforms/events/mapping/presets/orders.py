"""Telling the ledger which order an event books, so that it can see one being booked again."""

import contextlib
from typing import Any

from transforms.core.columns.column import Column
from transforms.core.errors import Refused
from transforms.core.fields import PLACEHOLDER_IDS
from transforms.core.hints import Hint, order_digest
from transforms.events.mapping.presets.preset import Draft
from transforms.events.values.conversions import to_float
from transforms.events.values.ids import id_text

OPTION = "repeated_orders"
CHOICES = ("skip", "warn", "send")


def note_orders(draft: Draft, ids: Column, amounts: Column) -> None:
    """`ids` are null for the events that book none."""
    choice, booking = draft.options[OPTION], draft.source.where(ids.is_given())
    if choice != "send" and booking.active().any():
        draft.event.order = booking.each(_digest, ids, amounts)
        draft.event.hint(draft.event.order.is_given() & (choice == "skip"), Hint.BOOKS_ONCE)


def _digest(given: Any, amount: Any) -> int | None:
    """None for what is no real id, such as a tag manager's variable that was never filled."""
    with contextlib.suppress(Refused):
        text = id_text("order", given)
        if text and text.lower() not in PLACEHOLDER_IDS and not text.startswith(("{{", "${")):
            return order_digest(text, (amount and to_float("revenue", amount)) or 0.0)
    return None
