"""Rows to encoded events and dead letters, with every row counted."""

import dataclasses
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from transforms.core import fields
from transforms.core.chunk import PackedEvents, pack_by_partition
from transforms.core.dead_letters import place_of
from transforms.core.event_table import EventTable
from transforms.core.receipt import PROFILE_KINDS, kind_of
from transforms.core.records import (
    DAY_MS,
    HAS_FLOAT32,
    SLICE_ROWS,
    ArrowRows,
    DeadLetter,
    Event,
    Notice,
    RowSet,
    Unparsed,
    in_slices,
    sort_key,
    undelivered,
)
from transforms.core.tally import SAMPLED_TYPES, Tally
from transforms.events.counting import count_events, count_profiles
from transforms.events.encoding.profiles import ProfileWire, resent_profiles
from transforms.events.encoding.wire import Wire, resent_messages
from transforms.events.mapping.binding import Shape
from transforms.events.mapping.loading import load_mapping
from transforms.events.row_mapper import RowMapper, row_letter
from transforms.events.samples import event_text, row_text
from transforms.events.settings import EventSettings
from transforms.events.shortcuts import needed_columns, preset_columns
from transforms.events.validation.traps import Traps
from transforms.events.validation.validator import Validator
from transforms.events.values.times import TAKEN_AS_UTC


class Encoded(NamedTuple):
    pieces: list[PackedEvents]
    letters: list[DeadLetter]
    tally: Tally


class _Made(NamedTuple):
    events: list[Event]
    letters: list[DeadLetter]
    rows: Sequence[int] = ()
    """The row of each event that the mapping gave."""
    kept: Sequence[int] = ()
    """Which of those the valid events are."""
    twins: Sequence[int] = ()
    ids: Sequence[str] = ()
    former: Sequence[Event] = ()

    def places(self) -> list[tuple[int, int]]:
        """Each valid event's row, and its place in that row."""
        return [(self.rows[n], n - bisect_left(self.rows, self.rows[n])) for n in self.kept]


class Encoder:
    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings
        self._tally = Tally()
        self._mapping = load_mapping(settings, self._warn)
        self._makes_events = self._mapping.kind == "events"
        if self._makes_events:
            self._wire = Wire(settings, self._warn)
        else:
            self._wire = ProfileWire(settings, self._warn, self._mapping.kind)
            settings = settings.for_any_time()
        self._traps = Traps(settings) if settings.destination.rules.keeps_profiles else None
        self._validator = Validator(settings, self._warn)
        self._sampled_types: set[str] = set()
        self._mapper = RowMapper(self._mapping, settings.keep_scientific_ids)

    def encode(self, rows: RowSet | Unparsed) -> Encoded:
        if isinstance(rows, RowSet):
            return self._encode_all(self._slices([rows]))
        if rows.columns and not self._settings.first_release_days:
            sampled_before = set(self._sampled_types)
            encoded = self._by_shortcut(rows, rows.columns)
            # A dead letter or a sample needs its row, which only the plain way has.
            if encoded and not encoded.letters and not self._unsampled(encoded.tally.event_types):
                return encoded
            self._sampled_types = sampled_before
        return self._encode_all(self._slices(rows.parse()))

    def _by_shortcut(self, rows: Unparsed, arrow: ArrowRows) -> Encoded | None:
        place = replace(
            arrow.row_set, origin=replace(arrow.row_set.origin, input=self._settings.input_name)
        )
        shape = Shape(place.columns, True, place.origin.file)
        if found := preset_columns(arrow, self._settings):
            encoded = self._encode_all(self._column_slices(found[0], place))
            encoded.tally.columns_seen.note(shape.columns)
            encoded.tally.columns_used.note(found[1])
            return encoded
        if rows.narrowed and (needed := needed_columns(shape.columns, self._mapper.bind(shape))):
            return self._encode_all(self._slices(rows.narrowed(needed).parse()))
        return None

    def _encode_all(self, slices: Iterable[_Made]) -> Encoded:
        self._tally, settings = Tally(), self._settings
        events: list[Event] = []
        former: list[Event] = []
        letters: list[DeadLetter] = []
        twins: list[int] = []
        for made in slices:
            events += made.events
            letters += made.letters
            former += made.former
            twins += made.twins or [0] * len(made.events)
        pieces = pack_by_partition(
            events, settings.partitions, settings.packs_by_receipt, former, twins
        )
        return Encoded(pieces, letters, self._tally)

    def _slices(self, items: Iterable[RowSet | DeadLetter | Notice]) -> Iterator[_Made]:
        count = 0
        for item in items:
            if isinstance(item, Notice):
                self._tally.note(item)
                continue
            self._tally.rows_read += len(item.rows) if isinstance(item, RowSet) else 1
            if isinstance(item, DeadLetter):
                yield _Made([], [item])
                continue
            item.origin = replace(item.origin, input=self._settings.input_name)
            for kind in item.notes.keys() - {HAS_FLOAT32}:
                self._tally.warn(kind, item.origin.file, item.notes[kind])
            for row_set in in_slices(item):
                row_set.rank = (*item.rank, count)
                made = self._encode_slice(row_set)
                count += len(made.events)
                if self._settings.first_release_days:
                    made = made._replace(former=self._former_events(row_set, made))
                yield made

    def _column_slices(self, columns: dict[str, list[Any]], place: RowSet) -> Iterator[_Made]:
        count = 0
        for start in range(0, len(place.positions), SLICE_ROWS):
            part = slice(start, start + SLICE_ROWS)
            positions = list(place.positions[part])
            table = EventTable.of_columns(
                {name: v[part] for name, v in columns.items()}, len(positions)
            )
            self._tally.rows_read += len(positions)
            self._validator.clean(table)
            events = self._valid_events(table, replace(place, rank=(*place.rank, count)), positions)
            count += len(events)
            letters = [
                DeadLetter("map", one.reason, one.message, place.origin)
                for one in table.refusals.values()
            ]
            yield _Made(events, letters, twins=self._twins(events, table))

    def _encode_slice(self, row_set: RowSet) -> _Made:
        destination = self._settings.destination
        if row_set.receipts and kind_of(row_set.receipts[0]) in PROFILE_KINDS:
            return _Made(resent_profiles(row_set), [])
        if row_set.mapped_by == "deliver" and destination.identify(row_set.rows[0]):
            return _Made(*resent_messages(row_set, destination))
        return self._encode_rows(row_set)

    def _former_events(self, row_set: RowSet, made: _Made) -> list[Event]:
        """For each event, the one that the first release made in its place, or else itself."""
        days = self._settings.first_release_days
        # A correction may move an event to the next day.
        is_near = any(days.start - 1 <= event.time // DAY_MS <= days.stop for event in made.events)
        if not (is_near and made.rows and self._makes_events) or self._mapping.key:
            return made.events
        former = self._first_release._encode_rows(
            replace(row_set, rows=row_set.former_rows or row_set.rows)
        )
        by_place = dict(zip(former.places(), former.events, strict=True))
        return [
            by_place.get(place, one) for place, one in zip(made.places(), made.events, strict=True)
        ]

    def _keep_former_ids(self, table: EventTable, row_set: RowSet, row_numbers: list[int]) -> None:
        """A preset that has changed still derives the ids of the events that it first gave."""
        if all(table.column("insert_id")) or self._mapping.key:
            return
        former = self._first_release._encode_rows(row_set)
        by_place = dict(zip(former.places(), former.ids, strict=True))
        places = _Made([], [], row_numbers, table.numbers).places()
        table.columns[fields.FINAL_ID] = list(map(by_place.get, places))

    @cached_property
    def _first_release(self) -> "Encoder":
        return Encoder(dataclasses.replace(self._settings, as_first_release=True))

    def _encode_rows(self, row_set: RowSet) -> _Made:
        raws, row_numbers, letters = self._mapper.map(row_set, self._tally)
        positions = list(map(row_set.positions.__getitem__, row_numbers))
        table = EventTable(raws)
        self._validator.clean(table, HAS_FLOAT32 in row_set.notes)
        if self._mapping.keeps_identical_rows:
            _salt_by_position(table, row_set, positions, row_numbers)
        if self._mapping.has_other_ids and not row_set.mapped_by:
            self._keep_former_ids(table, row_set, row_numbers)
        events = self._valid_events(table, row_set, positions)
        if not row_set.mapped_by:
            self._take_samples(events, table, row_set, row_numbers)
        events_in_row = Counter(row_numbers) if table.refusals else Counter()
        for number, refusal in sorted(table.refusals.items()):
            row_number = row_numbers[number]
            # Its siblings are sent, so a replay must not map the whole row again.
            is_alone = events_in_row[row_number] > 1 or row_set.mapped_by
            letters.append(
                row_letter(refusal, row_set, row_number, raws[number] if is_alone else None)
            )
        twins, ids = self._twins(events, table), table.column(fields.FINAL_ID)
        return _Made(events, letters, row_numbers, table.numbers, twins, ids)

    def _valid_events(
        self, table: EventTable, row_set: RowSet, positions: list[int]
    ) -> list[Event]:
        """Encodes and counts a cleaned table. `positions` are those of all that it began with."""
        self._tally.filtered += len(positions) - len(table) - len(table.refusals)
        finish = None if row_set.mapped_by == "deliver" else self._mapping.finish
        events = self._wire.encode(table, row_set, positions, finish) if len(table) else []
        if events and self._makes_events:
            count_events(table, self._settings, self._tally)
            if self._traps:
                self._traps.look(table, self._tally)
        elif events:
            count_profiles(table, self._tally)
            if self._traps:
                self._traps.look_at_profiles(table, self._tally)
        if self._settings.ordered:
            _set_order(events, table, row_set.rank)
        return events

    def _unsampled(self, types: Iterable[str]) -> set[str]:
        return (
            set(types) - self._sampled_types if len(self._sampled_types) < SAMPLED_TYPES else set()
        )

    def _take_samples(
        self, events: list[Event], table: EventTable, row_set: RowSet, row_numbers: list[int]
    ) -> None:
        types = table.column("event_type")
        for kind in sorted(self._unsampled(types))[:SAMPLED_TYPES]:
            self._sampled_types.add(kind)
            index = types.index(kind)
            row, event = row_set.rows[row_numbers[table.numbers[index]]], events[index]
            shown = row_text(row, self._mapper.columns_used, self._mapping.excluded)
            self._tally.samples[kind] = (
                place_of(undelivered(event, "", "")),
                shown,
                event_text(event.body),
            )

    def _twins(self, events: list[Event], table: EventTable) -> list[int]:
        """A digest of what else Amplitude tells events apart by: device, time and event_id."""
        numbers = table.columns.get("event_id", ()) if self._traps else ()
        return [
            0 if n is None else xxh3_64_intdigest(f"{event.key}\0{event.time}\0{n}".encode())
            for event, n in zip(events, numbers, strict=False)
        ]

    def _warn(self, kind: str, example: str) -> None:
        if kind == TAKEN_AS_UTC:
            self._tally.taken_as_utc += 1
        else:
            self._tally.warn(kind, example)


def _salt_by_position(
    table: EventTable, row_set: RowSet, positions: list[int], row_numbers: list[int]
) -> None:
    """Uses the file's name without its folder, so that moving an export keeps its ids."""
    name = f"{row_set.origin.file.rpartition('/')[2]}\n{row_set.origin.member or ''}"
    first_of_row = {row: number for number, row in reversed(list(enumerate(row_numbers)))}
    table.columns[fields.ID_SALT] = [
        f"{salt or ''}\n{name}\n{positions[number]}\n{number - first_of_row[row_numbers[number]]}"
        for number, salt in zip(table.numbers, table.column(fields.ID_SALT), strict=True)
    ]


def _set_order(events: list[Event], table: EventTable, rank: tuple[int, ...]) -> None:
    columns = map(table.column, ("time", "event_id", "event_type"))
    for event, time, event_id, kind, number in zip(events, *columns, table.numbers, strict=True):
        event.order = sort_key(time, (*rank, number), event_id, kind == fields.IDENTIFY)
