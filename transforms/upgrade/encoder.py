"""The encoder, with what the first release made of the same rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from transforms.core.arrays import Flags
from transforms.core.columns.column import column_of
from transforms.core.columns.kinds import NULL
from transforms.core.columns.scope import Scope
from transforms.core.doubts import ACCEPTABLE
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.receipt import RECEIPT, as_bytes
from transforms.core.records import DAY_MS
from transforms.core.rows import RowSet
from transforms.core.suppressed import NOBODY, Suppressed
from transforms.events.encoder import Encoder
from transforms.events.settings import EventSettings
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.files import Family
from transforms.upgrade.conventions import FIRST_CONVENTIONS, PRESETS_WITH_FIRST_IDS
from transforms.upgrade.rows import first_rows


def encoder_for(settings: EventSettings, ledger: Ledger) -> Callable[[Suppressed], Encoder]:
    """Makes encoders that know the rows which this ledger's earlier releases sent."""
    return partial(UpgradingEncoder, settings, ledger.days_with(Family.FIRST_RELEASE))


class UpgradingEncoder(Encoder):
    def __init__(
        self, settings: EventSettings, days: range = range(0), suppressed: Suppressed = NOBODY
    ) -> None:
        """`days` are those on which the ledger may have the first release's receipts."""
        super().__init__(settings, suppressed)
        self._days = days
        self._keeps_first_ids = getattr(self.mapping, "preset", None) in PRESETS_WITH_FIRST_IDS

    def encode_valid(self, table: EventTable, scope: Scope, rows: RowSet) -> Events:
        if self.mapping.key or self.mapping.kind != "events":
            return super().encode_valid(table, scope, rows)
        is_derived = table["insert_id"].are(NULL)
        if self._keeps_first_ids and not rows.mapped_by and is_derived.any():
            ids = self._first(table, is_derived, rows, lambda made, _: made.final_id.to_list())
            table.final_id = column_of(ids)
        events = super().encode_valid(table, scope, rows)
        # A correction may move an event to the next day.
        days = events.facts["time"] // DAY_MS
        is_near = (self._days.start - 1 <= days) & (days <= self._days.stop)
        if self._days and is_near.any():
            every = np.ones(len(table), bool)
            found = self._first(table, every, first_rows(rows), lambda _, e: as_bytes(e.receipts()))
            aliases = b"".join(one or bytes(RECEIPT.itemsize) for one in found)
            events.facts["alias"] = np.frombuffer(aliases, RECEIPT)
        return events

    def _first(
        self,
        table: EventTable,
        wanted: Flags,
        rows: RowSet,
        fact: Callable[[EventTable, Events], list[Any]],
    ) -> list[Any]:
        """For each wanted event, a fact of the one that the first release made in its place."""
        at = np.unique(table.rows[wanted])
        found: dict[tuple[int, int], Any] = {}
        for made, events in self._first_release.made_of(rows.take(at)):
            places = zip(at[made.rows].tolist(), made.places.tolist(), strict=True)
            found.update(zip(places, fact(made, events), strict=True))
        self._first_release.forget()
        return list(map(found.get, zip(table.rows.tolist(), table.places.tolist(), strict=True)))

    @cached_property
    def _first_release(self) -> Encoder:
        # It may give a row another device, which must not take the row out of the sample.
        settings = replace(self.settings, conventions=FIRST_CONVENTIONS, sample=None)
        return Encoder(replace(settings, accepted=frozenset(ACCEPTABLE)))  # It held no row.
