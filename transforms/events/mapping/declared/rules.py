"""What each rule of a mapping file gives, as a column."""

import hashlib
from functools import partial
from typing import Any

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import Mask, mask_at
from ampfill.transforms.core.columns.builders import named_entries, objects, objects_or_nulls
from ampfill.transforms.core.columns.column import Column, Entries, choose, concat_entries, constant
from ampfill.transforms.core.columns.kinds import EMPTY, INT, MILLIS, NAN, NULL, UNFILLED
from ampfill.transforms.core.columns.scope import Warn
from ampfill.transforms.core.fields import NULL_CELL
from ampfill.transforms.core.names import NamePatterns, show
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.events.mapping.declared.spec import (
    TEMPLATE_PART,
    Choice,
    Condition,
    ObjectRule,
    Rule,
)
from ampfill.transforms.events.mapping.source import Source, is_data, with_instants
from ampfill.transforms.events.properties import selected, with_operands
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.values.conversions import TYPES, is_empty, to_text
from ampfill.transforms.events.values.ids import id_text, is_dressed
from ampfill.transforms.events.values.objects import Wanted, as_objects, own_entries
from ampfill.transforms.events.values.times import TimeReader, read_times


class Rules:
    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings

    def field(self, source: Source, name: str, rules: Choice) -> Column:
        """Return the values of one of an event's fields."""
        return self._first_filled(source, name, rules, is_event_time=name == "time")

    def _first_filled(
        self, source: Source, name: str, rules: Choice, is_event_time: bool = False
    ) -> Column:
        apply = partial(self._rule, name=name, is_event_time=is_event_time)
        return source.first_filled([partial(apply, rule=rule) for rule in rules])

    def block(
        self, source: Source, name: str, block: ObjectRule, inherited: Column, is_left: Wanted
    ) -> Column:
        """Build one object by its rule. `inherited` is what a preset has already put in it."""
        parts = _rest(source, block, is_left, UNFILLED)
        parts.append(own_entries(source, name, inherited))
        parts += [self._from(source, name, rule).without(NULL) for rule in block.sources]
        built = _selected(source, parts, block)
        own = named_entries(self._fields(source, block), UNFILLED)
        length, operators = len(source), _operators(block)
        has_operators = mask_at(built.rows[built.keys.is_among(*fields.OPERATORS)], length)
        has_operators |= bool(block.operator or operators)
        plain = objects(concat_entries([built, own]), length)
        if not has_operators.any():
            return plain
        group = partial(_under_operators, operators=operators, default=block.operator)
        grouped = source.where(has_operators).each(group, objects(built, length), plain)
        return choose(has_operators, grouped, plain)

    def profile(self, source: Source, name: str, block: ObjectRule, is_left: Wanted) -> Column:
        """Build a profile's properties. Unlike in `block`, a property with no value is cleared."""
        parts = _rest(source, block, is_left, without=0)
        parts += [self._from(source, name, rule) for rule in block.sources]
        parts = [_selected(source, parts, block), named_entries(self._fields(source, block), 0)]
        length, own, usual = len(source), _operators(block), block.operator or "$set"
        given = objects(concat_entries(parts), length).entries()
        operators = given.keys.map(lambda key: own.get(key, usual))
        has_value, is_set = ~given.values.are(UNFILLED | NAN), operators.is_among("$set")
        cleared = given.only(is_set & ~has_value)
        by_operator = {
            "$set": given.only(is_set & has_value),
            "$setOnce": given.only(~is_set & has_value),
            "$unset": cleared._replace(values=constant("-", len(cleared.rows))),
        }
        operands = {key: objects_or_nulls(one, length) for key, one in by_operator.items()}
        return objects(named_entries(operands), length)

    def _from(self, source: Source, name: str, rule: Rule) -> Entries:
        return as_objects(source, name, self._rule(source, f"{name}.from", rule)).entries()

    def _fields(self, source: Source, block: ObjectRule) -> dict[str, Column]:
        return {key: self._first_filled(source, key, rules) for key, rules in block.fields.items()}

    def _rule(self, source: Source, name: str, rule: Rule, is_event_time: bool = False) -> Column:
        if rule.type in ("json", "string"):
            source = source.as_written()
        if rule.columns:
            values = source.first_filled([partial(Source.value, path=one) for one in rule.columns])
        elif rule.template:
            values = _filled_in(source, rule.template, rule.paths())
        else:
            values = constant(rule.value, len(source))
        is_time = rule.format or rule.unit or rule.timezone
        if (is_time or is_event_time) and not rule.type:
            values = with_instants(source, values)
        if is_time or rule.type or rule.default is not None:
            values = choose(values.are(EMPTY), constant(rule.default, len(source)), values)
        given = source.where(values.is_present())
        if is_time:
            return self._times(given, name, rule, values)
        if rule.type:
            values = given.each(partial(TYPES[rule.type], name), values)
        if rule.hash:
            hashing = partial(self._hashed, name, source.warn)
            return source.where(values.is_present()).each(hashing, values)
        return values

    def _hashed(self, name: str, warn: Warn, value: Any) -> str | None:
        """Hash values. An id is cleaned first, or every `null` would pass for the same person."""
        if name not in fields.ALL_IDS:
            text = (to_text(name, value) or "").strip()
        else:
            given = to_text(name, value) if type(value) is bool else value
            text = id_text(name, given, self._settings.keep_scientific_ids) or ""
            if text.lower() in fields.PLACEHOLDER_IDS and (name, text) != ("insert_id", "0"):
                warn("placeholder_id", f"{name} is {text!r}")
                warn.met.update({text} & {fields.COOKIELESS})
                return None
            if name != "insert_id" and is_dressed(text):
                warn("dressed_value", f"{name} is {show(text)}")
        return hashlib.sha256(text.encode()).hexdigest() if text else None

    def _times(self, source: Source, name: str, rule: Rule, values: Column) -> Column:
        settings = self._settings
        reader = TimeReader(
            rule.timezone or settings.timezone,
            format=rule.format or (None if rule.unit else settings.time_format),
            unit=rule.unit,
            warn=source.warn,
            warns_of_utc=not rule.timezone,
            takes_1970=settings.takes_1970 or name != "time",
        )
        return read_times(source, reader, values, MILLIS if name == "time" else INT)


def holds(source: Source, condition: Condition) -> Mask:
    """Test a condition. Values compare as text, so that a CSV cell and a typed column agree."""
    wanted = {_comparable(text) for text in condition.texts}

    def is_wanted(value: Any) -> bool:
        text = None if value is None else TYPES["string"](condition.path, value)
        return (_comparable(text or "") in wanted) != condition.negated

    return source.each(is_wanted, source.value(condition.path)).test(bool)


def _filled_in(source: Source, template: str, paths: tuple[str, ...]) -> Column:
    """Fill in a template.

    If any of its columns is empty it gives null, so half a name is never sent.
    """
    pattern = TEMPLATE_PART.sub(lambda part: "{}" if part[1] else part[0], template)

    def fill(*values: Any) -> str | None:
        if any(map(is_empty, values)):
            return None
        return pattern.format(*((text or "").strip() for text in map(to_text, paths, values)))

    if not paths:
        return constant(fill(), len(source))
    return source.each(fill, *map(source.value, paths))


def _operators(block: ObjectRule) -> dict[str, str]:
    return {key: rules[0].operator for key, rules in block.fields.items() if rules[0].operator}


def _rest(source: Source, block: ObjectRule, is_left: Wanted, without: int) -> list[Entries]:
    if not block.rest:
        return []
    if block.only is None:
        return [source.unnamed(source.rest(is_left, without))]
    # What this object lists is its own, even if another one excludes it.
    names = {one for one in source.columns.names if is_data(one, source.shape)}
    names = set(filter(block.name_of, names))
    source.used.update(names)
    cells = source.rest(names.__contains__, without)
    named = NamePatterns(tuple(one for one in block.wanted.given if "*" not in one))
    source.unnamed(cells.only(cells.keys.test(lambda key: key not in named)))
    return [cells]


def _selected(source: Source, parts: list[Entries], block: ObjectRule) -> Entries:
    entries = concat_entries(parts)
    if block.wanted:
        _note_wanted(source, entries, block)
    return selected(entries, block.name_of) if block.selects else entries


def _note_wanted(source: Source, entries: Entries, block: ObjectRule) -> None:
    """Tell the verdict what `only` and `rename` name, and what they had to choose from."""
    names = [*with_operands(entries).keys.distinct()[0], *source.shape.columns * block.rest]
    names += [*filter(None, map(block.name_of, names)), *block.fields]
    tally, wanted = source.warn.tally, block.wanted
    if block.has_objects:
        tally.properties_wanted.note(wanted.given)
        tally.properties_seen.note(names)
    else:
        tally.paths_wanted.note(wanted.given)
        tally.paths_found.note(set(wanted.given).difference(wanted.unmatched(names)))


def _comparable(text: str) -> str:
    text = "" if text == NULL_CELL else text.strip()
    return text.lower() if text.lower() in ("true", "false") else text


def _under_operators(built: Row, every: Row, operators: dict[str, str], default: str | None) -> Row:
    """Group properties by operator.

    Amplitude cannot mix operators with plain keys, so those go under the default operator.
    """
    grouped = {
        key: dict(value) if type(value) is dict else value
        for key, value in built.items()
        if key in fields.OPERATORS
    }
    for key, value in every.items():
        if key not in fields.OPERATORS:
            operator = operators.get(key) or default or "$set"
            operands = grouped.setdefault(operator, {})
            if type(operands) is dict:
                operands[key] = "-" if operator == "$unset" else value
    return grouped
