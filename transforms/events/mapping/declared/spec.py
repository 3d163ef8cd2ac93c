"""The mapping file's grammar: from YAML text to checked, typed rules.

The YAML is plain data. It never runs code, and NO, 007 and 12:30 stay text.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import yaml

from ampfill.transforms.core import fields
from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import NO_NAMES, NamePatterns, fold, show, suggestion
from ampfill.transforms.core.scalars import plain
from ampfill.transforms.events.mapping.presets import orders
from ampfill.transforms.events.mapping.presets.registry import PRESETS
from ampfill.transforms.events.values.conversions import TYPES, to_text
from ampfill.transforms.events.values.times import UNITS, checked_format, checked_zone

_MAX_NODES = 100_000
_MAX_CHARACTERS = 2_000_000
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9]\d*)",
    "float": r"-?(0|[1-9]\d*)\.\d+",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [
            (f"tag:yaml.org,2002:{kind}", re.compile(rf"(?:{pattern})\Z"))
            for kind, pattern in _SCALARS.items()
        ]
    }


def parse_yaml(text: str) -> Any:
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_nodes(root)
        return loader.construct_document(root)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error)[:200]
        where = f" at line {mark.line + 1}" if mark else ""
        raise UsageError(f"It is not valid YAML{where}: {problem}.") from None
    except (ValueError, LookupError, AttributeError, TypeError, OverflowError) as error:
        raise UsageError(
            f"A value does not fit its type ({str(error)[:80]}). Remove its tag, or quote it."
        ) from None


def _check_nodes(root: yaml.Node) -> None:
    """Refuse repeated keys, where YAML would keep the last, and aliases that multiply."""
    pending, characters = [root], 0
    for _ in range(_MAX_NODES):
        if not pending:
            return
        node = pending.pop()
        if isinstance(node, yaml.ScalarNode):
            characters += len(node.value)
            if characters > _MAX_CHARACTERS:
                raise UsageError(f"It is over {_MAX_CHARACTERS:,} characters, with its aliases.")
            # JSON writes an emoji as two escapes, which YAML leaves apart.
            node.value = node.value.encode("utf-16", "surrogatepass").decode("utf-16")
        elif isinstance(node, yaml.SequenceNode):
            pending += node.value
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                    line = key.start_mark.line + 1
                    raise UsageError(f"The key at line {line} is repeated, or is not a plain name.")
                seen.add(key.value)
                pending += (key, value)
    raise UsageError(f"It has over {_MAX_NODES:,} values once its aliases are expanded.")


TEMPLATE_PART = re.compile(r"\{\{|\}\}|\{([^{}]+)\}")

SETTINGS = ("extends", "preset_options", "where", "rename_events", "identical_rows", "key", "kind")
_OF_EVENTS_ONLY = (
    *("event_type", "time", "insert_id", "event_id", "session_id", "event_properties"),
    *("group_properties", "revenue", "price", "quantity", "productId", "revenueType", "currency"),
    *("plan", fields.SKIP_SYNC),
)
_PROFILE_KEYS = {
    "users": tuple(name for name in fields.FIELDS if name not in _OF_EVENTS_ONLY),
    "groups": ("group_type", "group_value", "group_properties"),
}
_PROFILE_NEEDS = {
    "users": (fields.ID_FIELDS,),
    "groups": (("group_type",), ("group_value",), ("group_properties",)),
}
_SOURCES = ("column", "value", "template")
_RULE_KEYS = (*_SOURCES, "type", "default", "optional", "hash")
_TIME_KEYS = ("format", "unit", "timezone")
_BLOCK_KEYS = ("from", "rest", "only", "exclude", "rename", "fields")
_OWN_KEYS = {"time": _TIME_KEYS, "session_id": (*_TIME_KEYS, "gap")}
_GAP_UNITS = {"s": 1_000, "m": 60_000, "h": 3_600_000}
_NOT_TEXT = (
    *_OWN_KEYS,
    *fields.FLOAT_FIELDS,
    *fields.INTEGER_FIELDS,
    *(f"{name}.from" for name in fields.OBJECT_FIELDS),
    *("currency", fields.SKIP_SYNC),
)
_PROFILE_FIELDS = ("user_properties", "group_properties")


@dataclass(frozen=True)
class Rule:
    """How to get one value: from the first filled of `columns`, a template or a constant."""

    columns: tuple[str, ...] = ()
    template: str | None = None
    value: Any = None
    type: str | None = None
    default: Any = None
    optional: bool = False
    format: str | None = None
    unit: str | None = None
    timezone: str | None = None
    operator: str | None = None
    hash: str | None = None

    def paths(self) -> tuple[str, ...]:
        return (*self.columns, *filter(None, TEMPLATE_PART.findall(self.template or "")))


Choice = tuple[Rule, ...]
"""Rules to try in turn, until one gives a value."""


@dataclass(frozen=True)
class ObjectRule:
    """How to build one object. Later sources win: `rest`, then a preset, `from` and `fields`."""

    sources: Choice = ()
    rest: bool = False
    only: NamePatterns | None = None
    exclude: NamePatterns = NO_NAMES
    rename: dict[str, str] = field(default_factory=dict)
    fields: dict[str, Choice] = field(default_factory=dict)
    operator: str | None = None
    has_objects: bool = False
    """Whether it takes keys from `from` or a preset. Those differ by row, unlike columns."""

    @property
    def selects(self) -> bool:
        return self.only is not None or bool(self.exclude or self.rename)

    @property
    def wanted(self) -> NamePatterns:
        """The properties that the rule expects to find."""
        return NamePatterns((*(self.only or NO_NAMES).given, *self.rename))

    def name_of(self, key: str) -> str | None:
        """Return the name under which a property is sent, or None if it is left out.

        `only` may list a renamed property under either of its names.
        """
        name = self._new_names.get(fold(key), key)
        is_listed = self.only is None or key in self.only or name in self.only
        return name if is_listed and key not in self.exclude else None

    @cached_property
    def _new_names(self) -> dict[str, str]:
        return {fold(old): new for old, new in self.rename.items()}


@dataclass(frozen=True)
class Condition:
    path: str
    texts: tuple[str, ...]
    negated: bool


@dataclass(frozen=True)
class Spec:
    values: dict[str, Choice] = field(default_factory=dict)
    blocks: dict[str, ObjectRule] = field(default_factory=dict)
    where: tuple[Condition, ...] = ()
    rename_events: dict[str, str] = field(default_factory=dict)
    identical_rows: str | None = None
    key: tuple[str, ...] = ()
    kind: str = "events"
    latest_by: str | None = None
    session_gap: int | None = None
    extends: str | None = None
    preset_options: dict[str, str] = field(default_factory=dict)

    def rules(self) -> Iterator[Rule]:
        for choice in self.values.values():
            yield from choice
        for block in self.blocks.values():
            yield from block.sources
            for choice in block.fields.values():
                yield from choice

    def id_paths(self) -> frozenset[str]:
        """The paths that give a whole id. One column of a template's several does not."""
        rules = [rule for name in fields.ID_FIELDS for rule in self.values.get(name, ())]
        whole = [rule for rule in rules if rule.columns or len(set(rule.paths())) == 1]
        return frozenset(path for rule in whole for path in rule.paths())

    def id_templates(self) -> frozenset[str]:
        rules = (rule for name in fields.ID_FIELDS for rule in self.values.get(name, ()))
        return frozenset(rule.template for rule in rules if rule.template)

    def wanted_columns(self) -> frozenset[str]:
        return frozenset(
            [path for rule in self.rules() if not rule.optional for path in rule.paths()]
            + [condition.path for condition in self.where]
            + ([self.latest_by] if self.latest_by else [])
        )


def parse_spec(document: Any) -> Spec:
    top = _keys(plain(document), "the file")
    kind = _one_of(top.get("kind"), "kind", ("events", *_PROFILE_KEYS)) or "events"
    if kind == "events":
        _keys(top, "the file", (*fields.FIELDS, *SETTINGS))
    else:
        _keys(top, f"`kind: {kind}`", (*_PROFILE_KEYS[kind], "kind", "where", "latest_by"))
    latest_by = _text(top.pop("latest_by"), "latest_by") if "latest_by" in top else None
    extends = _one_of(top.get("extends"), "extends", PRESETS)
    options = PRESETS[extends].options if extends else {}
    named = {name: rule for name, rule in top.items() if name not in SETTINGS}
    rules, session_gap = split_gap(named.get("session_id"))
    if session_gap:
        del named["session_id"]
        named |= {"session_id": rules} if rules else {}
    spec = Spec(
        values={
            name: _choice(rule, name, _OWN_KEYS.get(name, ()))
            for name, rule in named.items()
            if name not in fields.OBJECT_FIELDS and not (rule is None and extends)
        }
        | {name: () for name, rule in named.items() if rule is None and extends},
        blocks={
            name: _block(rule, name, bool(extends))
            for name, rule in named.items()
            if name in fields.OBJECT_FIELDS and rule is not None
        },
        where=tuple(_condition(*pair) for pair in _keys(top.get("where"), "where").items()),
        rename_events=_texts(top.get("rename_events"), "rename_events"),
        identical_rows=_one_of(top.get("identical_rows"), "identical_rows", ("merge", "keep")),
        key=_names(top.get("key"), "key"),
        kind=kind,
        latest_by=latest_by,
        session_gap=session_gap,
        extends=extends,
        preset_options=_texts(top.get("preset_options"), "preset_options", options),
    )
    for needed in _PROFILE_NEEDS.get(kind, (("event_type",), ("time",), fields.ID_FIELDS)):
        if not extends and not {*spec.values, *spec.blocks} & set(needed):
            hint = " For a table of users, write `kind: users`." * (needed == ("event_type",))
            raise UsageError(
                f"It must map {' or '.join(needed)}, as in `{needed[0]}: a_column`.{hint}"
            )
    choices = {orders.OPTION: orders.CHOICES, **(PRESETS[extends].choices if extends else {})}
    for option, allowed in choices.items():
        _one_of(spec.preset_options.get(option), option, allowed)
    for name in spec.blocks if extends else ():
        if isinstance(top[name], dict) and top[name].get("rest") is False:
            raise UsageError(
                f"{name} has `rest: false`, which would not remove the preset's own properties. "
                "In its place, list those that you want under `only`, or write `only: []` for none."
            )
    if kind != "events":
        _check_profile(spec)
    if "key" in top and not spec.key:
        raise UsageError("key needs one column or more, as in `key: [order_id]`.")
    if spec.key and (spec.values.get("insert_id") or spec.identical_rows == "keep"):
        raise UsageError("`key` decides the insert_id. Remove `insert_id` and `identical_rows`.")
    return spec


def has_gap(rule: object) -> bool:
    return isinstance(rule, dict) and "gap" in rule


def split_gap(given: Any) -> tuple[list[Any], int | None]:
    """Split what `session_id` has into its rules, and its gap in milliseconds."""
    *rules, last = given if isinstance(given, list) and given else [given]
    if any(map(has_gap, rules)):
        raise UsageError("session_id has a rule after its `gap`, which always gives a value.")
    if not has_gap(last):
        return [] if given is None else [*rules, last], None
    parts = re.fullmatch(r"(\d{1,9}) ?([smh])", str(last["gap"]), re.ASCII)
    gap = int(parts[1]) * _GAP_UNITS[parts[2]] if parts else 0
    if not 0 < gap <= DAY_MS:
        raise UsageError(
            f"session_id.gap cannot be {show(last['gap'])}. Write a time from 1s to 24h with its "
            "unit, like 30m."
        )
    others = {key: value for key, value in last.items() if key != "gap"}
    return [*rules, others] if others else rules, gap


def _check_profile(spec: Spec) -> None:
    if not spec.blocks and spec.values.keys() <= set(fields.ID_FIELDS):
        raise UsageError("It sets nothing. Add `user_properties: {rest: true}`.")
    operators = {one.operator for one in spec.rules()} | {b.operator for b in spec.blocks.values()}
    for operator in operators - {None, "$set", "$setOnce"}:
        raise UsageError(
            f"A profile is sent whole each time that it changes, so {operator} would be applied "
            "again and again. Use $set or $setOnce. NULL clears a property by itself."
        )


def _choice(given: Any, where: str, extra_keys: tuple[str, ...]) -> Choice:
    options = given if isinstance(given, list) and given else [given]
    rules = tuple(_rule(option, where, extra_keys) for option in options)
    if any(rule.operator not in (None, rules[0].operator) for rule in rules):
        raise UsageError(f"{where} can have one operator. Write it in the first of its rules.")
    return rules


def _rule(given: Any, where: str, extra_keys: tuple[str, ...]) -> Rule:
    if isinstance(given, bool):
        return Rule(value=given)
    if isinstance(given, str):
        return Rule(columns=(given,))
    if not isinstance(given, dict):
        raise UsageError(
            f"{where} is {show(given)}. Name a column, or give a constant as {{value: ...}}."
        )
    keys = _keys(given, where, (*_RULE_KEYS, *extra_keys))
    if sum(keys.get(source) is not None for source in _SOURCES) != 1:
        raise UsageError(f"{where} needs exactly one of column, value and template.")
    if "format" in keys and "unit" in keys:
        raise UsageError(f"{where} takes a format or a unit, not both.")
    if keys.get("type") is not None and keys.keys() & set(_TIME_KEYS):
        raise UsageError(f"{where} is read as a time, so its `type` would do nothing. Remove it.")
    if keys.get("hash") is not None and where in _NOT_TEXT:
        raise UsageError(
            f"{where} cannot have a hash, which is text. Hash an id, a field of text or a property "
            "under `fields`."
        )
    template = _text(keys["template"], f"{where}.template") if "template" in keys else None
    if template and re.search("[{}]", TEMPLATE_PART.sub("", template)):
        raise UsageError(f"{where}.template has an unmatched brace. Double it to keep it as text.")
    return Rule(
        columns=_names(keys.get("column"), f"{where}.column"),
        template=template,
        value=keys.get("value"),
        type=_one_of(keys.get("type"), f"{where}.type", TYPES),
        default=keys.get("default"),
        optional=_flag(keys.get("optional"), f"{where}.optional"),
        format=checked_format(_text(keys["format"], where)) if "format" in keys else None,
        unit=_one_of(keys.get("unit"), f"{where}.unit", UNITS),
        timezone=checked_zone(_text(keys["timezone"], where)) if "timezone" in keys else None,
        operator=_one_of(keys.get("operator"), f"{where}.operator", sorted(fields.OPERATORS)),
        hash=_one_of(keys.get("hash"), f"{where}.hash", ("sha256",)),
    )


def _block(given: Any, name: str, has_preset: bool) -> ObjectRule:
    if not isinstance(given, dict) or given.keys() & set(_SOURCES):
        given = {"from": given}
    operator_key = ("operator",) if name in _PROFILE_FIELDS else ()
    keys = _keys(given, name, (*_BLOCK_KEYS, *operator_key))
    named = keys.get("fields")
    if isinstance(named, list):
        named = {column: column for column in _names(named, f"{name}.fields")}
    if "only" in keys and keys["only"] is None:
        raise UsageError(f"{name}.only needs a list of names. For none, write `only: []`.")
    has_objects = has_preset or keys.get("from") is not None
    block = ObjectRule(
        sources=() if keys.get("from") is None else _choice(keys["from"], f"{name}.from", ()),
        # With nothing else to choose from, `only` chooses among the columns.
        rest=_flag(keys.get("rest", "only" in keys and not has_objects), f"{name}.rest"),
        only=NamePatterns(_names(keys["only"], f"{name}.only")) if "only" in keys else None,
        exclude=NamePatterns(_names(keys.get("exclude"), f"{name}.exclude")),
        rename=_texts(keys.get("rename"), f"{name}.rename"),
        fields={
            key: _choice(rule, f"{name}.fields.{key}", operator_key)
            for key, rule in _keys(named, f"{name}.fields").items()
        },
        operator=_one_of(keys.get("operator"), f"{name}.operator", sorted(fields.OPERATORS)),
        has_objects=has_objects,
    )
    if block.wanted and not (has_objects or block.rest):
        raise UsageError(
            f"`only` and `rename` find nothing in {name}. Give it `rest: true` or `from`."
        )
    _check_renames(block, f"{name}.rename")
    return block


def _check_renames(block: ObjectRule, where: str) -> None:
    taken = set(block.fields)
    for old, new in block.rename.items():
        if "*" in old or not new.strip() or new in fields.OPERATORS:
            raise UsageError(f"{where} cannot have {show(old)}: {show(new)}. Give two whole names.")
        if new in taken:
            raise UsageError(
                f"{where} gives a second property the name {show(new)}. To take the first of "
                "several that is filled, list them in one rule under `fields`."
            )
        if block.name_of(old) is None:
            raise UsageError(f"{where} has {show(old)}, which `only` or `exclude` leaves out.")
        taken.add(new)


def _condition(path: str, given: Any) -> Condition:
    negated = isinstance(given, dict)
    if negated:
        given = _keys(given, f"where.{path}", ("not",)).get("not")
    options = given if isinstance(given, list) else [given]
    texts = ("" if option is None else _text(option, f"where.{path}") for option in options)
    return Condition(path, tuple(sorted(texts)), negated)


def _keys(given: Any, where: str, allowed: Collection[str] | None = None) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, dict):
        raise UsageError(f"{where} must hold `key: value` pairs, not {show(given)}.")
    for key in given:
        if allowed is not None and key not in allowed:
            advice = suggestion(key, allowed) if allowed else "It takes none."
            raise UsageError(f"{where} has an unknown key {show(key)}. {advice}")
    return given


def _texts(given: Any, where: str, allowed: Collection[str] | None = None) -> dict[str, str]:
    return {key: _text(text, where) for key, text in _keys(given, where, allowed).items()}


def _text(given: Any, where: str) -> str:
    if given is None or isinstance(given, dict | list):
        raise UsageError(f"{where} needs text, not {show(given)}. Put text with braces in quotes.")
    return to_text(where, given) or ""


def _names(given: Any, where: str) -> tuple[str, ...]:
    options = given if isinstance(given, list) else [] if given is None else [given]
    return tuple(_text(option, where) for option in options)


def _flag(given: Any, where: str) -> bool:
    if given is not None and not isinstance(given, bool):
        raise UsageError(f"{where} must be true or false, not {show(given)}.")
    return bool(given)


def _one_of(given: Any, where: str, choices: Collection[str]) -> str | None:
    if given is not None and (not isinstance(given, str) or given not in choices):
        raise UsageError(f"{where} cannot be {show(given)}. {suggestion(str(given), choices)}")
    return given
