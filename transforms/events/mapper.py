"""Applying a mapping to a set of rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ampfill.transforms.core.arrays import Mask, indexes_of, mask_at
from ampfill.transforms.core.columns.column import Column
from ampfill.transforms.core.columns.scope import Scope, Warn
from ampfill.transforms.core.doubts import OUTCOMES, POINT_OR_THOUSANDS, Outcome, why_held
from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.rows import ReplayedFrom, RowSet
from ampfill.transforms.core.scalars import Millis
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.events.mapping.change_feeds import Changes
from ampfill.transforms.events.mapping.keys import add_key, check_key
from ampfill.transforms.events.mapping.loaders import unwrap_envelopes
from ampfill.transforms.events.mapping.protocol import RowMapping
from ampfill.transforms.events.mapping.source import OTHER_NAME, Located, Source
from ampfill.transforms.events.people.audience import Audience, is_id_name
from ampfill.transforms.events.settings import EventSettings


class Mapped(NamedTuple):
    table: EventTable
    """The events, which have not been validated."""
    refusals: dict[int, Refused]
    """The refusal of each row that has one, by the row's index."""
    content: RowSet
    """The rows as the mapping saw them, without a loader's envelopes."""


class Mapper:
    def __init__(
        self, mapping: RowMapping, audience: Audience, settings: EventSettings, warn: Warn
    ) -> None:
        self._mapping = mapping
        self._audience = audience
        self._settings = settings
        self._warn = warn
        self.columns_used: set[str] = set()

    def map(self, rows: RowSet) -> Mapped:
        if rows.replay:
            return Mapped(_as_replayed(rows, rows.replay), {}, rows)
        content = unwrap_envelopes(rows, self._mapping.fits, self._mapping.paths)
        changes = Changes(content.layers, self._mapping, self._settings.mapping)
        self.columns_used.update(content.holders)
        source, tally = Source(content.rows, self._warn), self._warn.tally
        if content.rows is not rows and not rows.has_schema:
            self._warn.met.add(OTHER_NAME)
        for place, refusal in content.refusals.items():
            source.refuse_place(place, refusal)
        source.leave_out(content.is_empty | changes.deleted_rows(tally))
        if self._audience.suppresses:
            self._audience.leave_out_suppressed(self._ids_in(source), source)
        was_open = source.is_open.copy()
        table = self._apply(source)
        self._take_doubts(content.rows, was_open, source, table)
        changes.add_doubts(table)
        table.unnamed_columns = frozenset(source.unnamed_columns)
        table.keep(indexes_of(source.active()))
        self._count_columns(source, tally)
        has_events = mask_at(table.rows, len(rows))
        tally.fanned_out += len(table) - int(has_events.sum())
        tally.filtered += int(np.sum(~has_events)) - len(source.refusals)
        return Mapped(table, source.refusals, content.rows)

    def _take_doubts(self, rows: RowSet, was_open: Mask, source: Source, table: EventTable) -> None:
        """Give the events their rows' doubts, and refuse the rows that a doubt holds.

        A row that was misread is held even if `where` left it out, as that may be why it did.
        """
        for doubt, applies in rows.doubts.items():
            if OUTCOMES[doubt.kind] is not Outcome.HELD:
                table.doubt(applies[table.rows], doubt)
            elif not doubt.subject or doubt.subject in source.used:
                if doubt.kind == POINT_OR_THOUSANDS:
                    applies = applies & _became_amounts(rows.column(doubt.subject), table)
                held = indexes_of(applies & was_open)
                refusal = Refused(doubt.kind, why_held(doubt.kind, doubt.subject))
                source.refusals.update(dict.fromkeys(held.tolist(), refusal))
                source.is_open[held] = False

    def _ids_in(self, source: Source) -> Iterator[Column]:
        """Yield the columns that say whose each row is.

        A row is that person's even if the mapping changes their id, or sends another in its place.
        """
        places = {Located(name) for name in source.shape.columns if is_id_name(name)}
        places.update(*map(source.columns.places, self._mapping.id_paths))
        return map(source.peek, places)

    def _apply(self, source: Source) -> EventTable:
        mapping = self._mapping
        try:
            mapping.check(source.shape)
            if source.shape.has_schema:
                check_key(mapping.key, source.shape)
        except UsageError as error:
            source.used.update(source.shape.columns)
            source.refuse(source.active(), Refused("missing_column", str(error)))
            return EventTable.of_rows(source.owners)
        table = mapping.apply(source)
        if mapping.key:
            add_key(table, source, mapping.key, self._settings.keep_scientific_ids)
        return table

    def _count_columns(self, source: Source, tally: Tally) -> None:
        wanted, excluded = self._mapping.wanted_columns, self._mapping.excluded
        self.columns_used |= source.used
        if excluded:
            tally.columns_excluded.note(name for name in source.shape.columns if name in excluded)
        tally.columns_seen.note(source.shape.columns)
        tally.columns_used.note(source.used)
        tally.paths_wanted.note(wanted)
        tally.paths_found.note(filter(source.columns.locate, wanted))


def _became_amounts(cells: Column, table: EventTable) -> Mask:
    """Mark the rows whose cell, as text or as a number, is an amount of one of their events."""
    given, scope = cells.take(table.rows), Scope(len(table))
    is_amount = np.zeros(len(table), bool)
    for name in ("revenue", "price", "quantity"):
        is_amount |= scope.each(_is_same_number, given, table[name]).test(bool)
    return mask_at(table.rows[is_amount], len(cells))


def _is_same_number(cell: object, amount: object) -> bool:
    return str(cell).rstrip("0.") == str(amount).rstrip("0.")


def _as_replayed(rows: RowSet, replay: ReplayedFrom) -> EventTable:
    table = EventTable.of_events(rows.rows, np.arange(len(rows)))
    table.doubts = dict(rows.doubts)
    if replay.stage == "deliver":
        table["time"] = table["time"].map(lambda time: Millis(time) if type(time) is int else time)
    return table
