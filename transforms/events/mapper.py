"""Applying a mapping to rows, whose columns may differ from one row to the next."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, mask_at
from ampfill.transforms.core.columns.column import Column
from ampfill.transforms.core.columns.scope import Warn
from ampfill.transforms.core.doubts import OUTCOMES, Outcome, why_held
from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import fold
from ampfill.transforms.core.rows import ReplayedFrom, RowSet
from ampfill.transforms.core.scalars import Millis
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.events.mapping.change_feeds import Changes
from ampfill.transforms.events.mapping.keys import add_key, check_key
from ampfill.transforms.events.mapping.loaders import unwrap_envelopes
from ampfill.transforms.events.mapping.protocol import RowMapping
from ampfill.transforms.events.mapping.source import ColumnNames, Located, Shape, Source
from ampfill.transforms.events.people.audience import Audience, is_id_name
from ampfill.transforms.events.settings import EventSettings


class Mapped(NamedTuple):
    tables: list[EventTable]
    """A table of unvalidated events for each shape of row."""
    refusals: dict[int, Refused]
    """The refusal of each row that has one, by the row's index."""


class Mapper:
    def __init__(
        self, mapping: RowMapping, audience: Audience, settings: EventSettings, warn: Warn
    ) -> None:
        self._mapping = mapping
        self._audience = audience
        self._settings = settings
        self._warn = warn
        self.columns_used: set[str] = set()
        self._columns = lru_cache(maxsize=256)(ColumnNames)

    def map(self, rows: RowSet) -> Mapped:
        if rows.replay:
            return Mapped([_as_replayed(rows, rows.replay)], {})
        content = unwrap_envelopes(rows, self._mapping.fits, self._mapping.paths)
        changes = Changes(content.layers, self._mapping, self._settings.mapping)
        self.columns_used.update(content.holders)
        mapped, rows, tally = Mapped([], {}), content.rows, self._warn.tally
        is_left_out = content.is_empty | changes.deleted_rows(tally)
        for shape, at in self._shapes(rows):
            source = Source(rows, at, shape, self._columns(shape.columns), self._warn)
            for place in indexes_of(np.isin(at, list(content.refusals))).tolist():
                source.refuse_place(place, content.refusals[at[place]])
            source.leave_out(is_left_out[at])
            if self._audience.suppresses:
                self._audience.leave_out_suppressed(self._ids_in(source), source)
            was_open = source.is_open.copy()
            table = self._apply(source)
            self._take_doubts(rows, was_open & mask_at(at, len(rows)), source, table)
            changes.add_doubts(table)
            table.unnamed_columns = frozenset(source.unnamed_columns)
            table.keep(indexes_of(source.active()))
            mapped.tables.append(table)
            mapped.refusals.update(source.refusals)
            self._count_columns(source, tally)
        kept = np.concatenate([table.rows for table in mapped.tables])
        has_events = mask_at(kept, len(rows))
        tally.fanned_out += len(kept) - int(has_events.sum())
        tally.filtered += int(np.sum(~has_events)) - len(mapped.refusals)
        return mapped

    def _take_doubts(self, rows: RowSet, is_ours: Mask, source: Source, table: EventTable) -> None:
        """Give the events their rows' doubts, and refuse the rows that a doubt holds.

        A row that was misread is held even if `where` left it out, as that may be why it did.
        """
        for doubt, applies in rows.doubts.items():
            if OUTCOMES[doubt.kind] is not Outcome.HELD:
                table.doubt(applies[table.rows], doubt)
            elif not doubt.subject or doubt.subject in source.used:
                held = indexes_of(applies & is_ours)
                refusal = Refused(doubt.kind, why_held(doubt.kind, doubt.subject))
                source.refusals.update(dict.fromkeys(held.tolist(), refusal))
                source.is_open[held] = False

    def _shapes(self, rows: RowSet) -> Iterator[tuple[Shape, Indexes]]:
        """Yield each shape with the indexes of its rows.

        A row's shape never depends on its neighbours.
        """
        others = rows.others.entries()
        known = frozenset(rows.columns)
        others = others.only(
            others.keys.test(lambda key: key not in known and self._sets_apart(key))
        )
        extras, alike = defaultdict(list), defaultdict(list)
        for row, key in zip(others.rows.tolist(), others.keys.to_list(), strict=True):
            extras[row].append(key)
        for row, keys in extras.items():
            alike[tuple(keys)].append(row)
        plain = indexes_of(~mask_at(others.rows, len(rows)))
        for more, at in [((), plain), *((keys, np.array(at)) for keys, at in alike.items())]:
            if len(at):
                yield Shape((*rows.columns, *more), rows.has_schema, rows.origin.file), at

    def _sets_apart(self, key: str) -> bool:
        """Whether rows with this key must be mapped apart from the rows that lack it."""
        # `is_data` tells a data frame's index by these two.
        return fold(key) in ("column1", "column2") or self._mapping.looks_for(fold(key))

    def _ids_in(self, source: Source) -> Iterator[Column]:
        """Yield the columns that say whose each row is.

        A row is that person's even if the mapping changes their id, or sends another in its place.
        """
        places = {Located(name) for name in source.names if is_id_name(name)}
        places.update(
            filter(None, map(ColumnNames(tuple(source.names)).locate, self._mapping.id_paths))
        )
        return map(source.peek, places)

    def _apply(self, source: Source) -> EventTable:
        mapping = self._mapping
        try:
            mapping.check(source.shape)
            if source.shape.has_schema:
                check_key(mapping.key, source.shape)
        except UsageError as error:
            source.used.update(source.names)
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
            tally.columns_excluded.note(name for name in source.names if fold(name) in excluded)
        tally.columns_seen.note(source.names)
        tally.columns_used.note(source.used)
        tally.paths_wanted.note(wanted)
        tally.paths_found.note(filter(self._columns(source.shape.columns).locate, wanted))


def _as_replayed(rows: RowSet, replay: ReplayedFrom) -> EventTable:
    table = EventTable.of_events(rows.rows, np.arange(len(rows)))
    table.doubts = dict(rows.doubts)
    if replay.stage == "deliver":
        table["time"] = table["time"].map(lambda time: Millis(time) if type(time) is int else time)
    return table
