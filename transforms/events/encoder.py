"""The one way from rows to encoded events: map, validate, encode, and count every row."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, mask_at
from ampfill.transforms.core.columns.column import column_of
from ampfill.transforms.core.columns.projection import UsedPaths
from ampfill.transforms.core.columns.scope import Scope, Warn
from ampfill.transforms.core.dead_letters import DeadLetter, Origin
from ampfill.transforms.core.doubts import OF_THE_PLAN, REPEATS, Doubt, Notice
from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import NO_EVENTS, Events, Hint
from ampfill.transforms.core.names import NamePatterns
from ampfill.transforms.core.receipts import PROFILE_KINDS
from ampfill.transforms.core.rows import HAS_FLOAT32, RowSet, Unparsed
from ampfill.transforms.core.scalars import plain
from ampfill.transforms.core.suppressed import NOBODY, Suppressed
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.events.mapper import Mapper
from ampfill.transforms.events.mapping.loading import load_mapping, review_mapping
from ampfill.transforms.events.mapping.python.mappings import ReshapedMapping
from ampfill.transforms.events.mending import clear_new_rows, look_for_traps
from ampfill.transforms.events.people.audience import Audience
from ampfill.transforms.events.people.sensitive import EMAILS, SECRETS, PersonalData, look_for_leaks
from ampfill.transforms.events.plan_check import PlanCheck
from ampfill.transforms.events.properties import Properties
from ampfill.transforms.events.reshaping import Reshaper, blaming_reshape, is_of_reshape
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.statistics import Sampler, count_names, count_times
from ampfill.transforms.events.validator import Validator
from ampfill.transforms.events.writer import (
    EventWriter,
    ProfileWriter,
    resent_messages,
    resent_profiles,
)


class Encoded(NamedTuple):
    events: Events
    letters: list[DeadLetter]
    tally: Tally


class Encoder:
    def __init__(self, settings: EventSettings, suppressed: Suppressed = NOBODY) -> None:
        self.settings = settings
        self.mapping = mapping = load_mapping(settings)
        self._warn = warn = Warn(settings.accepted, settings.date_order)
        self._letters: list[DeadLetter] = []
        self._if_most: list[tuple[DeadLetter, str]] = []
        self._audience = Audience(suppressed, settings.sample, mapping.kind == "users")
        self._mapper = Mapper(mapping, self._audience, settings, warn)
        hidden = NamePatterns((*mapping.excluded.given, *mapping.hashed, *settings.excluded.given))
        self._sampler = Sampler(self._mapper.columns_used, hidden)
        self._personal = PersonalData()
        self._plan = settings.plan and PlanCheck(settings.plan)
        self._used_paths = UsedPaths()
        if mapping.kind == "events":
            self._writer = EventWriter(settings, settings.destination, bool(mapping.session_gap))
        else:
            self._writer = ProfileWriter(settings, is_group=mapping.kind == "groups")
            settings = settings.for_any_time()
        self._validator = Validator(settings, warn)
        self._reshaper = (
            Reshaper(mapping.code, settings, warn) if isinstance(mapping, ReshapedMapping) else None
        )

    def encode(self, given: RowSet | Unparsed) -> Encoded:
        self._warn.tally, self._letters, self._if_most = Tally(), [], []
        self._warn.met.clear()
        with self._used_paths.recording():
            events = Events.concat(self._events_in(given))
        self._blame_the_mapping(self._warn.tally.rows_read)
        return Encoded(events, self._letters, self._warn.tally)

    def _events_in(self, given: RowSet | Unparsed) -> Iterator[Events]:
        tally = self._warn.tally
        for item in given.parse():
            if isinstance(item, Notice):
                tally.note(item)
            elif isinstance(item, DeadLetter):
                tally.rows_read += 1
                self._letters.append(item)
            elif len(item):
                origin = msgspec.structs.replace(item.origin, input=self.settings.input_name)
                rank = (*item.rank[:2], item.rank[2] + tally.rows_read)
                rows = replace(item, origin=origin, rank=rank, doubts=self._unaccepted(item.doubts))
                tally.rows_read += len(rows)
                for kind in rows.notes.keys() - {HAS_FLOAT32}:
                    tally.warn(kind, origin.file, rows.notes[kind])
                yield _knowing_repeats(self._events_of(rows), item)

    def _unaccepted(self, doubts: Mapping[Doubt, Mask]) -> dict[Doubt, Mask]:
        """Return the doubts that the user has not accepted, and count those that were."""
        for doubt, applies in doubts.items():
            if doubt.kind in self.settings.accepted:
                self._warn.count(doubt.kind, doubt.subject, int(applies.sum()))
        return {one: at for one, at in doubts.items() if one.kind not in self.settings.accepted}

    def _blame_the_mapping(self, rows: int) -> None:
        """Reword the letters to blame the mapping, if most rows fail.

        A few are at fault themselves.
        """
        if 2 * len(self._letters) > rows:
            for letter, message in self._if_most:
                letter.message = message

    def _events_of(self, rows: RowSet) -> Events:
        destination, replay = self.settings.destination, rows.replay
        are_profiles = replay is not None and replay.id_kind in PROFILE_KINDS
        if are_profiles or (_were_encoded(rows) and destination.identify(rows.rows[0])):
            if not len(rows := rows.take(self._audience.places_among(rows.cells, self._warn))):
                return NO_EVENTS
            if are_profiles:
                return resent_profiles(rows)
            events, letters = resent_messages(
                rows, destination, bool(self.mapping.session_gap), self._warn.tally
            )
            self._letters += letters
            return events
        return self._mapped(rows)

    def _mapped(self, rows: RowSet) -> Events:
        given, refusals, content = self._mapper.map(rows)
        self._refuse_rows(rows, np.array(list(refusals), np.intp), list(refusals.values()))
        table, scope = given.copy(), Scope(len(given), self._warn)
        table.doubts = {d: at for d, at in table.doubts.items() if not self._is_answered(d)}
        self._audience.leave_out(table, scope)
        self._validator.clean(table, scope, HAS_FLOAT32 in rows.notes)
        valid = indexes_of(scope.is_open)
        self._warn.tally.filtered += len(table) - len(valid) - len(scope.refusals)
        table.keep(valid)
        events, of_valid = NO_EVENTS, scope.over(valid)
        if len(table):
            self._identify(table, rows)
            as_read = replace(rows, origin=self._origin_of(rows))
            if self._reshaper and not rows.replay:
                table, events = self._reshaped(self._reshaper, table, of_valid, as_read, content)
            else:
                events = self._writer.encode(table, of_valid, as_read)
        self._refuse_events(rows, given, scope.refusals)
        return self._examined(table, events, rows) if events else NO_EVENTS

    def _identify(self, table: EventTable, rows: RowSet) -> None:
        """Give valid events their ids, and then make the changes that are no part of those."""
        if not self.mapping.names_identical_rows:
            table.hint(np.ones(len(table), bool), Hint.MAY_BE_LINE_ITEM)
        if self.mapping.keeps_identical_rows:
            _salt_by_position(table, rows)
        self._writer.identify(table)
        if not _were_encoded(rows):
            self.mapping.finish(table)

    def _reshaped(
        self, reshaper: Reshaper, given: EventTable, scope: Scope, rows: RowSet, content: RowSet
    ) -> tuple[EventTable, Events]:
        """Encode what the code makes of each event. If one of those fails, none of them goes."""
        table, sources = reshaper.apply(given, scope, content)
        tally, has_events = self._warn.tally, mask_at(sources, len(given))
        tally.filtered += int(np.sum(scope.active() & ~has_events))
        tally.fanned_out += len(table) - int(has_events.sum())
        reshaper.clean(table, own := Scope(len(table), self._warn))
        valid = indexes_of(self._unless_a_sibling_fails(own, scope.over(sources)))
        table.keep(valid)
        if not len(sources := sources[valid]):
            return table, NO_EVENTS
        reshaper.identify(table, sources, given["insert_id"].is_present()[sources])
        own = Scope(len(table), self._warn)
        if self._audience.suppresses:
            self._audience.leave_out_suppressed((table["user_id"], table["device_id"]), own)
            tally.filtered += int(np.sum(~own.is_open))
        events = self._writer.encode(table, own, rows)
        goes = self._unless_a_sibling_fails(own, scope.over(sources))[own.is_open]
        table.keep(indexes_of(goes))
        return table, events.only(goes)

    def _unless_a_sibling_fails(self, own: Scope, sources: Scope) -> Mask:
        """Refuse the sources of refused events, and mark the events that still go.

        A source and all that was made of it then count as one dead letter.
        """
        before = len(sources.refusals)
        for place, refusal in own.refusals.items():
            sources.refuse_place(place, blaming_reshape(refusal))
        lost = len(own.refusals) + int(np.sum(own.is_open & ~sources.active()))
        self._warn.tally.fanned_out -= lost - (len(sources.refusals) - before)
        return own.is_open & sources.active()

    def _origin_of(self, rows: RowSet) -> Origin:
        """Return the rows' origin, with all that reading and mapping have shown about them."""
        declared = (f"declared_{kind}" for kind, _ in rows.declared)
        read_as = sorted({*rows.origin.read_as, *rows.notes, *declared, *self._warn.met})
        return msgspec.structs.replace(rows.origin, read_as=tuple(read_as))

    def _is_answered(self, doubt: Doubt) -> bool:
        """Whether a flag now mends what a replayed doubt was about.

        If it does not mend it after all, the doubt is raised anew.
        """
        if doubt.kind in (EMAILS, SECRETS, "long_string"):
            return doubt.subject in self.settings.excluded
        if doubt.kind in OF_THE_PLAN:
            return self._plan is not None
        if doubt.kind == "price_by_name":
            return self.settings.price_as_property
        return doubt.kind == "overwrites_profiles"

    def _examined(self, table: EventTable, events: Events, rows: RowSet) -> Events:
        """Count the events, and return them with their doubts."""
        tally, rules = self._warn.tally, self.settings.destination.rules
        given = filter(table.columns.__contains__, fields.PROPERTY_BLOCKS)
        blocks = {block: Properties.of(table[block]) for block in given}
        names = count_names(table, blocks, rules, tally)
        if table.has_own_time:
            count_times(table, tally)
        self._personal.look(table, events, tally)
        if rules.keeps_profiles:
            look_for_traps(table, blocks, Scope(len(table), self._warn))
        if self._plan:
            self._plan.look(table, blocks)
        if rows.replay:
            tally.sure_subjects.update(doubt.subject for doubt in rows.doubts)
        else:
            clear_new_rows(table, self.settings)
            for properties in blocks.values():
                look_for_leaks(table, properties, self.mapping.named_properties, tally)
            self._sampler.take(table, events, rows, tally)
        doubts = {one: indexes_of(at) for one, at in self._unaccepted(table.doubts).items()}
        tally.doubted.update({doubt: len(at) for doubt, at in doubts.items()})
        return events.with_doubts(doubts | names)

    def _refuse_events(self, rows: RowSet, table: EventTable, refusals: dict[int, Refused]) -> None:
        at = np.array(sorted(refusals), np.intp)
        if self._reshaper and not rows.replay:
            # The code may need the row. Its other events keep their ids, and so do not go twice.
            of_rows, firsts = np.unique(table.rows[at], return_index=True)
            self._warn.tally.fanned_out -= len(at) - len(firsts)
            self._refuse_rows(rows, of_rows, [refusals[n] for n in at[firsts].tolist()])
            return
        # Its siblings are sent, so a replay must not map the whole row again.
        is_alone = (np.bincount(table.rows)[table.rows[at]] > 1) | bool(rows.replay)
        whole, alone = at[~is_alone], at[is_alone]
        self._refuse_rows(rows, table.rows[whole], [refusals[n] for n in whole.tolist()])
        origin = self._origin_of(rows)
        for n, event in zip(alone.tolist(), table.for_letters(alone), strict=True):
            self._refuse(refusals[n], origin, rows, table.rows[n], event=plain(event))

    def _refuse_rows(self, rows: RowSet, at: Indexes, refusals: list[Refused]) -> None:
        origin = self._origin_of(rows)
        for n, row, refusal in zip(at.tolist(), rows.take(at).rows, refusals, strict=True):
            self._refuse(refusal, origin, rows, n, row=row, declared=rows.declared)

    def _refuse(
        self, refusal: Refused, origin: Origin, rows: RowSet, number: int, **content: Any
    ) -> None:
        position = int(rows.positions[number])
        letter = DeadLetter("map", refusal.reason, refusal.message, origin, position, **content)
        letter.doubts = tuple(doubt for doubt, applies in rows.doubts.items() if applies[number])
        self._letters.append(letter)
        if refusal.if_most:
            self._if_most.append((letter, refusal.if_most))


def _were_encoded(rows: RowSet) -> bool:
    """Whether these are replayed events that already have the destination's form."""
    return rows.replay is not None and rows.replay.stage == "deliver"


def _knowing_repeats(events: Events, rows: RowSet) -> Events:
    """Mark replayed events that were held as repeats. Letters of one set share their doubts."""
    if events and any(doubt.kind in REPEATS for doubt in rows.doubts):
        events.facts["hints"] |= Hint.WAS_HELD_AS_REPEAT.value
    return events


def _salt_by_position(table: EventTable, rows: RowSet) -> None:
    """Make each row's position a part of its derived id.

    The file's name counts without its folder, so that moving an export keeps its ids.
    """
    name = f"{rows.origin.file.rpartition('/')[2]}\n{rows.origin.member or ''}"
    given = zip(
        table.salt.to_list(),
        rows.positions[table.rows].tolist(),
        table.places.tolist(),
        strict=True,
    )
    table.salt = column_of([f"{salt or ''}\n{name}\n{at}\n{place}" for salt, at, place in given])


def review_input(settings: EventSettings, sample: RowSet) -> list[str]:
    """Describe the mapping in lines for the user. Raises UsageError if it plainly does not fit."""
    lines = review_mapping(settings, sample)
    if settings.mapping.base and not sample.replay:
        letters = Encoder(settings).encode(sample).letters
        failures = [one.message for one in letters if is_of_reshape(one)]
        if len(failures) == len(sample) > 1:
            raise UsageError(f"All of the first rows fail in reshape. {failures[0]}")
    return lines
