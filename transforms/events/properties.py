"""An event's objects: properties, groups and the tracking plan."""

import math
from functools import partial
from typing import Any, NamedTuple

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import Indexes, Mask, mask_at
from ampfill.transforms.core.columns.builders import (
    has_entries,
    named_entries,
    objects_or_nulls,
)
from ampfill.transforms.core.columns.canonical import DOUBTFUL, NULLS
from ampfill.transforms.core.columns.column import Column, Entries, choose, concat_entries
from ampfill.transforms.core.columns.kinds import NULL, OBJECT
from ampfill.transforms.core.columns.scope import Scope, Warn
from ampfill.transforms.core.columns.text_stores import without_null_members
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.event_table import EventTable, NameOf
from ampfill.transforms.core.names import listed, show
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.destinations.destination import EventRules
from ampfill.transforms.events.values.conversions import (
    NotWrapped,
    are_typed_records,
    invalid,
    is_wrapped,
    to_object,
    to_text,
    unwrap,
    without_padding,
)
from ampfill.transforms.events.values.ids import id_text
from ampfill.transforms.events.values.objects import as_objects


def with_operands(entries: Entries) -> Entries:
    """Replace each operator, such as `$set`, with the entries that it holds."""
    is_grouped = entries.keys.is_among(*fields.OPERATORS) & entries.values.are(OBJECT)
    if not is_grouped.any():
        return entries
    grouped = entries.only(is_grouped)
    return concat_entries(
        [entries.only(~is_grouped), grouped.values.entries().within(grouped.rows)]
    )


def selected(entries: Entries, name_of: NameOf) -> Entries:
    """Leave out and rename properties, also under operators. A renamed one comes last, to win."""
    rows, keys, values = entries
    is_operator = keys.is_among(*fields.OPERATORS)
    if (is_grouped := is_operator & values.are(OBJECT)).any():
        operands = selected(values.where(is_grouped).entries(), name_of)
        values = choose(is_grouped, objects_or_nulls(operands, len(values)), values)
    names = choose(is_operator, keys, keys.map(name_of))
    is_kept = names.is_present() & (values.is_present() | ~is_grouped)
    is_renamed = is_kept & ~is_operator & keys.test(lambda key: name_of(key) != key)
    named = Entries(rows, names, values)
    return concat_entries([named.only(is_kept & ~is_renamed), named.only(is_renamed)])


class Properties(NamedTuple):
    """The properties to which some objects give values, whatever their operators."""

    entries: Entries
    names: list[str]
    codes: Indexes
    """The index in `names` of each entry's name."""

    @classmethod
    def of(cls, given: Column) -> "Properties":
        entries = given.entries()
        entries = with_operands(entries.only(~entries.keys.is_among("$unset", "$clearAll")))
        return cls(entries, *entries.keys.distinct())


class ObjectCleaner:
    """Cleans objects of properties.

    Nulls are left out: one format omits them and another cannot, yet the events must match.
    """

    def __init__(self, warn: Warn, rules: EventRules) -> None:
        self._warn = warn
        self._rules = rules

    def properties(self, scope: Scope, name: str, column: Column) -> Column:
        return self._cleaned(scope, name, as_objects(scope, name, column).entries())

    def profile_properties(self, scope: Scope, name: str, column: Column) -> Column:
        """Clean user or group properties, which may be grouped under operators."""
        given = as_objects(scope, name, column)
        rows, keys, values = entries = given.entries()
        is_operator = keys.is_among(*fields.OPERATORS)
        if not is_operator.any():
            return self._cleaned(scope, name, entries)
        is_usual = is_operator & ~keys.is_among("$clearAll") & ~values.has_flaw(DOUBTFUL | NULLS)
        is_usual &= has_entries(values.where(is_usual))
        is_odd = mask_at(rows[is_operator], len(given)) & mask_at(rows[~is_usual], len(given))
        others = scope.where(is_odd).each(partial(self._with_operators, name), given)
        return choose(is_odd, others, self._cleaned(scope, name, entries.only(~is_odd[rows])))

    def _cleaned(self, scope: Scope, name: str, entries: Entries) -> Column:
        rows, keys, values = entries
        clean = partial(self._clean, name)
        is_odd, values = values.has_flaw(DOUBTFUL), without_null_members(values)
        values = scope.over(rows).mend(is_odd, clean, keys, values)
        return objects_or_nulls(Entries(rows, keys, values).without(NULL), len(scope))

    def _with_operators(self, name: str, found: Row) -> Row | None:
        found = {key: item for key, item in found.items() if item is not None or key == "$clearAll"}
        plain = found.keys() - fields.OPERATORS
        if plain and len(plain) < len(found):
            raise Refused(
                "invalid_field",
                f"{name} mixes operators with plain keys ({listed(sorted(plain))}). Put the plain "
                "ones under $set.",
            )
        for operator, operands in found.items():
            if operator == "$clearAll":
                found[operator] = "-"
            elif operator in fields.OPERATORS and not isinstance(operands, dict):
                raise invalid(f"{name}.{operator}", operands, "an object")
            elif operator == "$unset":
                found[operator] = {key: "-" if v is None else v for key, v in operands.items()}
        cleaned = self._clean_object(name, found, depth=1)
        return {key: item for key, item in cleaned.items() if item != {}} or None

    def groups(self, name: str, value: Any) -> Row | None:
        groups: Row = {}
        total = 0
        for kind, members in to_object(name, value).items():
            many = isinstance(members, list)
            given = [member for member in (members if many else [members]) if member is not None]
            given = [without_padding(one) if type(one) is str else one for one in given]
            ids = [text for member in given if (text := id_text(f"groups.{kind}", member))]
            if ids:
                groups[kind] = ids if many else ids[0]
                total += len(ids)
        if len(groups) > self._rules.max_group_types or total > self._rules.max_groups:
            self._warn("too_many_groups", f"{total} groups of {len(groups)} types")
        return groups or None

    def plan(self, name: str, value: Any) -> Row | None:
        plan = {k: to_text(name, v) for k, v in to_object(name, value).items() if v is not None}
        allowed = self._rules.plan_keys
        if allowed and not plan.keys() <= set(allowed):
            raise invalid(name, value, f"an object of only {listed(allowed)}")
        return plan or None

    def _clean_object(self, name: str, value: Row, depth: int) -> Row:
        cleaned = {}
        for key, item in value.items():
            kind = type(item)
            is_plain_text = kind is str and "\0" not in item
            if not (kind is int or kind is bool or is_plain_text):
                item = None if item is None else self._clean(name, key, item, depth)
            if item is not None:
                cleaned[key] = item
        return cleaned

    def _clean(self, name: str, key: str, value: Any, depth: int = 1) -> Any:
        if type(value) in (dict, list) and not (depth == 1 and key in fields.OPERATORS):
            value = self._unwrapped(f"{name}.{key}", value)
        kind = type(value)
        if kind is str:
            return without_padding(value)
        if kind is float and not math.isfinite(value):
            self._warn("non_finite_number", f"{name}.{key} is {value}")
            return None
        if kind is dict or kind is list:
            if depth >= self._rules.max_depth:
                raise Refused(
                    "too_deep",
                    f"{name} is nested over {self._rules.max_depth} levels deep, at {show(key)}. "
                    "Exclude that property, or map it with `type: string`.",
                )
            if kind is dict:
                return self._clean_object(name, value, depth + 1)
            items = ((item, self._clean(name, key, item, depth + 1)) for item in value)
            return [cleaned for item, cleaned in items if cleaned is not None or item is None]
        return value

    def _unwrapped(self, name: str, value: Row | list[Any]) -> Any:
        try:
            is_paired = isinstance(value, list) and are_typed_records(value)
            inner = to_object(name, value) if is_paired else unwrap(value)
        except NotWrapped:
            if is_wrapped(value):
                self._warn("typed_wrapper", f"{name} is {show(value)}")
            return value
        return inner


def move_to_properties(table: EventTable, scope: Scope, moves: Mask, *names: str) -> None:
    """Make event properties of these fields, in the events that `moves` picks."""
    if not moves.any():
        return
    before = table["event_properties"]
    own = as_objects(scope.where(moves), "event_properties", before.where(moves)).entries()
    given = {table.property_name(name): table[name].where(moves) for name in names}
    moved = named_entries({name: column for name, column in given.items() if name is not None})
    table["event_properties"] = choose(
        moves, objects_or_nulls(concat_entries([moved, own]), len(table)), before
    )
    for name in names:
        table[name] = table[name].where(~moves)
