"""Holding valid events against a tracking plan.

Amplitude may answer 200 and still drop an unplanned event, or a property that is unplanned or
breaks its rule. Its own default events and properties are in no exported plan, so they pass.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, pairwise

import numpy as np

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import (
    Indexes,
    Mask,
    grouped,
    indexes_of,
    mask_at,
    numbered,
    run_starts,
)
from ampfill.transforms.core.columns.column import Column, Entries, choose, concat_entries
from ampfill.transforms.core.columns.kinds import NESTED
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.doubts import (
    BREAKS_PLAN,
    UNPLANNED_PROPERTY,
    UNPLANNED_TYPE,
    UNPLANNED_USER_PROPERTY,
    Doubt,
)
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import nearest
from ampfill.transforms.core.tracking_plan import Rule, Rules, TrackingPlan
from ampfill.transforms.events.properties import Properties

_OWN_PREFIXES = ("$", "[Amplitude] ", "[Experiment] ")
_OWN_TYPES = ("session_start", "session_end", "revenue_amount")
_CHANGING = tuple(fields.OPERATORS - {"$set", "$setOnce"})
"""The operators whose operand is not the property's whole value."""
_MOST_NAMED = 100
"""Only so many unplanned names are told apart, as an id may have got into them."""

_FREE, _UNPLANNED, _PARENT = range(3)
"""Numbers that stand in place of a rule's. The plan has a parent's members, as `parent.member`."""


class PlanCheck:
    def __init__(self, plan: TrackingPlan) -> None:
        self._events, self._has_users = plan.events, plan.user_properties is not None
        self._schemas: list[Rules] = [*(plan.events or {}).values(), plan.user_properties or {}]
        """The rules of each planned type, and last those of user properties."""
        self._schema_of_type = {name: number for number, name in enumerate(plan.events or ())}
        distinct = dict.fromkeys(chain.from_iterable(one.values() for one in self._schemas))
        self._rules = [Rule()] * (_PARENT + 1) + list(distinct)
        number_of = {rule: number for number, rule in enumerate(self._rules)}
        self._numbers = [
            dict.fromkeys(_parents_in(rules), _PARENT)
            | {name: number_of[rule] for name, rule in rules.items()}
            for rules in self._schemas
        ]
        self._required = [
            [n for n, rule in one.items() if rule.is_required] for one in self._schemas
        ]
        self._required_counts = np.array([*map(len, self._required), 0])
        self._kinds = np.array([rule.kinds for rule in self._rules], np.uint16)
        self._is_required = np.array([rule.is_required for rule in self._rules])
        self._has_details = np.array([not rule.is_only_a_type for rule in self._rules])
        self._named: dict[tuple[str, str], Doubt] = {}

    def look(self, table: EventTable, blocks: dict[str, Properties]) -> None:
        """Give the table its doubts."""
        if self._events is not None:
            given = blocks.get("event_properties") or Properties.of(table["event_properties"])
            self._check(table, given, self._schemas_of_events(table), UNPLANNED_PROPERTY)
        if self._has_users and "user_properties" in blocks:
            self._check_users(table, blocks["user_properties"])

    def _check_users(self, table: EventTable, given: Properties) -> None:
        schemas, column = np.full(len(table), len(self._schemas) - 1), table["user_properties"]
        rows, keys, _ = column.entries()
        if (changes := mask_at(rows[keys.is_among(*_CHANGING)], len(table))).any():
            self._check(table, given, schemas, UNPLANNED_USER_PROPERTY, values=False)
            whole = column.where(changes).map(_only_whole_values)
            given = Properties.of(choose(changes, whole, column))
        self._check(table, given, schemas, UNPLANNED_USER_PROPERTY)

    def _schemas_of_events(self, table: EventTable) -> Indexes:
        """Doubt unplanned types, and number each event's schema. With none, that is -1."""
        names, codes = table["event_type"].distinct()
        schemas = np.array([self._schema_of_type.get(name, -1) for name in names])
        is_unplanned = (schemas < 0) & ~np.array([_is_own(n) or n in _OWN_TYPES for n in names])
        at = indexes_of(is_unplanned[codes])
        for code, some in grouped(codes[at]):
            doubt = self._unplanned(UNPLANNED_TYPE, names[code], self._schema_of_type)
            table.doubt(mask_at(at[some], len(table)), doubt)
        return np.asarray(schemas[codes])

    def _check(
        self, table: EventTable, given: Properties, schemas: Indexes, kind: str, values: bool = True
    ) -> None:
        """Doubt unplanned properties and, with `values`, those that break their rules."""
        rules = self._rules_of(given, schemas)
        is_nested = False
        while (is_parent := (rules == _PARENT) & given.entries.values.are(NESTED)).any():
            entries = concat_entries(
                [given.entries.only(~is_parent), _members(given.entries.only(is_parent))]
            )
            given, is_nested = Properties(entries, *entries.keys.distinct()), True
            rules = self._rules_of(given, schemas)
        if len(at := indexes_of((rules == _UNPLANNED) | (rules == _PARENT))):
            self._doubt_unplanned(table, given, at, schemas, kind)
        if values:
            self._check_values(table, given, rules)
            rows, is_required = given.entries.rows, self._is_required[rules]
            counts = np.bincount(rows[is_required], minlength=len(table))
            # The items of a list may each give the same member, so that a count proves nothing.
            may_lack = self._required_counts[schemas] > (0 if is_nested else counts)
            self._check_required(table, given, np.where(may_lack, schemas, -1))

    def _rules_of(self, given: Properties, schemas: Indexes) -> Indexes:
        """Number each entry's rule. Each pair of a type and a name is looked up once."""
        entries, names, codes = given
        owners = schemas[entries.rows]
        firsts, places = numbered(
            (owners + 1) * len(names) + codes, (len(self._schemas) + 1) * len(names)
        )
        otherwise = [_FREE if _is_own(name) else _UNPLANNED for name in names]
        found = [
            self._numbers[schema].get(names[code], otherwise[code]) if schema >= 0 else _FREE
            for schema, code in zip(owners[firsts].tolist(), codes[firsts].tolist(), strict=True)
        ]
        return np.array(found, np.intp)[places]

    def _doubt_unplanned(
        self, table: EventTable, given: Properties, at: Indexes, schemas: Indexes, kind: str
    ) -> None:
        """Doubt each event by its first unplanned property, and each name where it first comes.

        If each event had all of its own, sparse columns would give endless sets of doubts to count.
        """
        rows, codes = given.entries.rows[at], given.codes[at]
        chosen = np.union1d(*(np.unique(one, return_index=True)[1] for one in (rows, codes)))
        for code, some in grouped(codes[chosen]):
            theirs = rows[chosen[some]]
            doubt = self._unplanned(kind, given.names[code], self._schemas[schemas[theirs[0]]])
            table.doubt(mask_at(theirs, len(table)), doubt)

    def _unplanned(self, kind: str, name: str, planned: Iterable[str]) -> Doubt:
        if (kind, name) not in self._named and len(self._named) < _MOST_NAMED:
            self._named[kind, name] = Doubt(kind, name, nearest=nearest(name, planned) or "")
        return self._named.get((kind, name), Doubt(kind))

    def _check_values(self, table: EventTable, given: Properties, rules: Indexes) -> None:
        rows, _, values = given.entries
        at = indexes_of((values.kinds() & self._kinds[rules] == 0) | self._has_details[rules])
        if not len(at):
            return
        faults, places = self._faults(values.take(at), rules[at])
        if not any(faults):
            return
        is_faulty: Mask = np.fromiter(map(bool, faults), bool, len(faults))[places]
        at, places = at[is_faulty], places[is_faulty]
        found: dict[str, list[int]] = {}
        for first in np.unique(rows[at], return_index=True)[1].tolist():
            subject = f"{given.names[given.codes[at[first]]]} {faults[places[first]]}"
            found.setdefault(subject, []).append(rows[at[first]])
        for subject, theirs in found.items():
            table.doubt(mask_at(np.array(theirs), len(table)), Doubt(BREAKS_PLAN, subject))

    def _faults(self, values: Column, rules: Indexes) -> tuple[Sequence[str | None], Indexes]:
        """Test each distinct pair of a rule and a value, and give each entry's place among them."""
        size = values.store.size + 1
        firsts, places = numbered(rules * size + values.codes + 1, len(self._rules) * size)
        distinct, numbers, faults = values.take(firsts).to_list(), rules[firsts], []
        for start, stop in pairwise([*indexes_of(run_starts(numbers)).tolist(), len(numbers)]):
            faults += self._rules[numbers[start]].faults(distinct[start:stop])
        return faults, places

    def _check_required(self, table: EventTable, given: Properties, schemas: Indexes) -> None:
        """Doubt the events that lack a required property. Those with the schema -1 lack none."""
        at = indexes_of(schemas >= 0)
        if not len(at):
            return
        rows, is_open = given.entries.rows, schemas >= 0
        needing: dict[str, list[int]] = {}
        for schema in np.unique(schemas[at]).tolist():
            for name in self._required[schema]:
                needing.setdefault(name, []).append(schema)
        for name, some in sorted(needing.items()):
            has_it = mask_at(rows[given.entries.keys.is_among(name)], len(table))
            lacks = is_open & np.isin(schemas, some) & ~has_it
            table.doubt(lacks, Doubt(BREAKS_PLAN, f"{name} is required"))
            is_open &= ~lacks


def _is_own(name: str) -> bool:
    return name.startswith(_OWN_PREFIXES)


def _parents_in(names: Iterable[str]) -> list[str]:
    return [name[:at] for name in names for at, mark in enumerate(name) if mark == "."]


def _members(parents: Entries) -> Entries:
    """Flatten objects, and lists of objects, as Amplitude does: `{a: {b: 1}}` gives `a.b`."""
    items = parents.values.items()
    members = concat_entries([parents.values.entries(), items.values.entries().within(items.rows)])
    names = Scope(len(members.rows)).each(
        "{}.{}".format, parents.keys.take(members.rows), members.keys
    )
    return members._replace(keys=names).within(parents.rows)


def _only_whole_values(properties: dict[str, object] | None) -> dict[str, object]:
    return {key: value for key, value in (properties or {}).items() if key not in _CHANGING}
