"""A mapping file's rules, compiled into functions for one set of columns."""

from collections.abc import Callable
from typing import Any

from transforms.core import fields
from transforms.core.names import fold
from transforms.core.records import Row
from transforms.events.mapping.binding import Warn
from transforms.events.mapping.columns import (
    Columns,
    Getter,
    filled_columns,
    first_filled,
    is_empty,
)
from transforms.events.mapping.declared.spec import TEMPLATE_PART, Block, Choice, Condition, Rule
from transforms.events.settings import EventSettings
from transforms.events.values.conversions import TYPES, to_object, to_text
from transforms.events.values.times import TAKEN_AS_UTC, Millis, TimeReader

BlockBuilder = Callable[[Row, Any, list[str]], Row]
"""Takes the row, what a preset already put in the object, and the columns that are left."""


class Compiler:
    def __init__(self, columns: Columns, settings: EventSettings, warn: Warn) -> None:
        self._columns = columns
        self._settings = settings
        self._warn = warn
        self.used: set[str] = set()

    def choice(self, name: str, rules: Choice) -> Getter:
        return first_filled([self._rule(name, rule) for rule in rules])

    def condition(self, condition: Condition) -> Callable[[Row], bool]:
        """Values are compared as text, so that a CSV cell and a typed column agree."""
        get = self._path(condition.path)
        wanted = {_comparable(text) for text in condition.texts}

        def holds(row: Row) -> bool:
            value = get(row)
            text = None if value is None else TYPES["string"](condition.path, value)
            return (_comparable(text or "") in wanted) != condition.negated

        return holds

    def block(self, name: str, block: Block) -> BlockBuilder:
        sources = [self._rule(f"{name}.from", rule) for rule in block.sources]
        named = [(key, self.choice(key, choice)) for key, choice in block.fields.items()]
        operators = {key: c[0].operator for key, c in block.fields.items() if c[0].operator}
        excluded = set(map(fold, block.exclude))
        self.used.update(column for column in self._columns.names if fold(column) in excluded)

        def build(row: Row, inherited: Any, rest: list[str]) -> Row:
            built = filled_columns(row, rest) if block.rest else {}
            if inherited:
                built |= _without_nulls(to_object(name, inherited))
            for source in sources:
                built |= _without_nulls(to_object(name, source(row)))
            if excluded:
                built = _excluding(built, excluded)
            own = {key: v for key, get in named if (v := get(row)) is not None and v != ""}
            if block.operator or operators or not fields.OPERATORS.isdisjoint(built):
                return _under_operators(built, own, operators, block.operator)
            return built | own

        return build

    def profile(self, name: str, block: Block) -> BlockBuilder:
        """Like `block`, but a property with no value is cleared."""
        sources = [self._rule(f"{name}.from", rule) for rule in block.sources]
        named = [(key, self.choice(key, choice)) for key, choice in block.fields.items()]
        operators = {key: c[0].operator for key, c in block.fields.items() if c[0].operator}
        usual, excluded = block.operator or "$set", set(map(fold, block.exclude))
        self.used.update(column for column in self._columns.names if fold(column) in excluded)

        def build(row: Row, _: Any, rest: list[str]) -> Row:
            values = {key: row.get(key) for key in rest} if block.rest else {}
            for source in sources:
                values |= _excluding(to_object(name, source(row)), excluded)
            for key, get in named:
                values[key] = get(row)
            built: Row = {}
            for key, value in values.items():
                operator = operators.get(key, usual)
                if value is not None and value != "" and value == value:
                    built.setdefault(operator, {})[key] = value
                elif operator == "$set":
                    built.setdefault("$unset", {})[key] = "-"
            return built

        return build

    def _rule(self, name: str, rule: Rule) -> Getter:
        if rule.columns:
            get = first_filled([self._path(path) for path in rule.columns])
        else:
            get = self._template(rule.template) if rule.template else lambda row: rule.value
        convert = self._converter(rule)
        if convert is None and rule.default is None:
            return get

        def get_converted(row: Row) -> Any:
            value = get(row)
            if is_empty(value):
                value = rule.default
            return value if value is None or convert is None else convert(name, value)

        return get_converted

    def _converter(self, rule: Rule) -> Callable[[str, Any], Any] | None:
        if not (rule.format or rule.unit or rule.timezone):
            return TYPES.get(rule.type or "")
        reader = TimeReader(
            rule.timezone or self._settings.timezone,
            format=rule.format or (None if rule.unit else self._settings.time_format),
            unit=rule.unit,
            warn=self._warn_unless_about_utc if rule.timezone else self._warn,
            reads_zone_names=not self._settings.as_first_release,
        )
        return lambda name, value: (Millis if name == "time" else int)(reader.millis(value))

    def _warn_unless_about_utc(self, kind: str, example: str) -> None:
        if kind != TAKEN_AS_UTC:
            self._warn(kind, example)

    def _path(self, path: str) -> Getter:
        located = self._columns.locate(path)
        if located is None:
            return lambda row: None
        self.used.add(located.column)
        return located.get

    def _template(self, template: str) -> Getter:
        """Gives nothing if any of its columns is empty, so that half a name is never sent."""
        paths = list(filter(None, TEMPLATE_PART.findall(template)))
        getters = list(map(self._path, paths))
        pattern = TEMPLATE_PART.sub(lambda part: "{}" if part[1] else part[0], template)

        def fill(row: Row) -> str | None:
            values = [get(row) for get in getters]
            if any(map(is_empty, values)):
                return None
            return pattern.format(*((text or "").strip() for text in map(to_text, paths, values)))

        return fill


def _comparable(text: str) -> str:
    text = text.strip()
    return text.lower() if text.lower() in ("true", "false") else text


def _without_nulls(values: Row) -> Row:
    return {key: value for key, value in values.items() if value is not None}


def _excluding(values: Row, excluded: set[str]) -> Row:
    return {
        key: _excluding(value, excluded)
        if key in fields.OPERATORS and type(value) is dict
        else value
        for key, value in values.items()
        if fold(key) not in excluded
    }


def _under_operators(built: Row, own: Row, operators: dict[str, str], default: str | None) -> Row:
    """Amplitude cannot mix operators with plain keys, so those go under the default operator."""
    grouped = {
        key: dict(value) if type(value) is dict else value
        for key, value in built.items()
        if key in fields.OPERATORS
    }
    for key, value in (built | own).items():
        if key not in fields.OPERATORS:
            operator = operators.get(key) or default or "$set"
            operands = grouped.setdefault(operator, {})
            if type(operands) is dict:
                operands[key] = "-" if operator == "$unset" else value
    return grouped
