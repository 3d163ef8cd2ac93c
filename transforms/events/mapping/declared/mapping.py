"""A mapping that is declared: a YAML file, a preset, or a file that extends a preset."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from transforms.core import fields
from transforms.core.errors import Refused, UsageError
from transforms.core.event_table import EventTable
from transforms.core.names import fold, listed, nearest, suggestion
from transforms.core.records import Row
from transforms.events.mapping.binding import Binding, Shape, Warn
from transforms.events.mapping.columns import Columns, data_columns, dig
from transforms.events.mapping.declared.rules import Compiler
from transforms.events.mapping.declared.spec import Block, Spec
from transforms.events.mapping.fingerprint import (
    describe_condition,
    describe_identity,
    describe_spec,
)
from transforms.events.mapping.presets.preset import PathResolver, VendorRow
from transforms.events.mapping.presets.spellings import respell
from transforms.events.mapping.presets.table import PRESETS
from transforms.events.settings import EventSettings
from transforms.events.values.conversions import to_object, to_text

_TYPO_SIMILARITY = 0.8
_SAMPLED_ROWS = 200
"""A first look at fewer JSON rows than this has seen the whole file."""


class DeclaredMapping:
    def __init__(self, spec: Spec, settings: EventSettings, warn: Warn) -> None:
        self._spec = spec
        self._settings = settings
        self._warn = warn
        self._name = settings.mapping.name
        self._preset = PRESETS.get(spec.extends or "")
        self.keeps_identical_rows = spec.identical_rows == "keep"
        self.key = spec.key
        self.kind = spec.kind
        self.excluded = frozenset(
            fold(name) for block in spec.blocks.values() for name in block.exclude
        )
        self._todays_preset = None if settings.as_first_release else self._preset
        self.has_other_ids = bool(self._todays_preset and self._todays_preset.has_changed)
        self.wanted_columns = frozenset(
            [path for rule in spec.rules() if not rule.optional for path in rule.paths()]
            + [condition.path for condition in spec.where]
            + ([spec.latest_by] if spec.latest_by else [])
        )

    def bind(self, shape: Shape) -> Binding:
        spec, preset, columns = self._spec, self._preset, Columns(shape.columns)
        if shape.has_schema:
            for path in self._absent(columns):
                raise self._lacks(shape, path, suggestion(path, shape.columns))
        compiler = Compiler(columns, self._settings, self._warn)
        values = [(name, compiler.choice(name, rules)) for name, rules in spec.values.items()]
        blocks = [(name, compiler.block(name, block)) for name, block in spec.blocks.items()]
        # Filters are compiled last, as they must not change which columns an event carries.
        is_former = self._settings.as_first_release
        rest = [
            name for name in data_columns(shape.columns, is_former) if name not in compiler.used
        ]
        conditions = list(map(compiler.condition, spec.where))
        used = compiler.used
        if any(block.rest for block in spec.blocks.values()):
            used.update(rest)
        paths = PathResolver(columns, shape.source, used, self._settings)
        options = {**(preset.options if preset else {}), **spec.preset_options}

        def overlay(event: Row, row: Row, left: list[str]) -> Row:
            for name, get in values:
                event[name] = get(row)
            for name, build in blocks:
                event[name] = build(row, event.get(name), left)
            if spec.rename_events and event.get("event_type") is not None:
                kind = (to_text("event_type", event["event_type"]) or "").strip()
                event["event_type"] = spec.rename_events.get(kind, kind)
            return event

        def to_events(row: Row) -> Sequence[Row]:
            for holds in conditions:
                if not holds(row):
                    return ()
            if preset is None:
                return (overlay({}, row, rest),)
            vendor_row = VendorRow(row, paths)
            events = preset.to_events(vendor_row, options)
            left = [name for name in rest if name not in vendor_row.taken] if blocks else []
            return [overlay(event, row, left) for event in events]

        return Binding(to_events, used, is_complete=preset is None)

    def finish(self, table: EventTable) -> bool:
        preset = self._todays_preset
        return bool(preset and preset.respells) and respell(table, self._spec.values)

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        binding = self.bind(shape)
        columns = Columns(shape.columns)
        # JSON may omit a column from its first rows, so only a likely typo is refused there.
        unused = [name for name in shape.columns if name not in binding.used]
        for path in self._absent(columns):
            if match := nearest(path.partition(".")[0], unused, _TYPO_SIMILARITY):
                raise self._lacks(shape, path, f"Did you mean {match!r}?")
        for path in sorted(self.wanted_columns - set(shape.columns)):
            if match := _misspelled_key(path, columns, sample):
                raise self._lacks(shape, path, f"Did you mean {match!r}?")
        for needed in (("event_type",), ("time",), fields.ID_FIELDS):
            if self._plainly_lacks(needed, columns):
                raise UsageError(
                    f"{self._name} finds no {' or '.join(needed)} in {shape.source}, whose columns "
                    f"are: {listed(shape.columns)}. Run `ampfill init` on it for a draft mapping."
                    + "".join(map(self._as_constant, self._absent(columns)))
                )
        self._review_exclusions(shape, sample)
        return [f"Mapping with {self._name}"]

    def _review_exclusions(self, shape: Shape, sample: list[Row]) -> None:
        """A misspelt name would send the very column that it was meant to keep back."""
        for name, block in self._spec.blocks.items():
            if not block.exclude:
                continue
            known = {*shape.columns, *self._keys_in(name, block, shape, sample)}
            spelled = set(map(fold, known))
            # With no rows to look into, the keys of objects are unknown.
            is_known_whole = bool(sample) or not (block.sources or self._preset)
            for excluded in block.exclude:
                if fold(excluded) in spelled:
                    continue
                # Objects differ from row to row, so a key may just be absent from the sample.
                is_closed = not (block.sources or self._preset) and (
                    shape.has_schema or len(sample) < _SAMPLED_ROWS
                )
                others = [one for one in known if fold(one) not in map(fold, block.exclude)]
                if is_closed or (is_known_whole and nearest(excluded, others, _TYPO_SIMILARITY)):
                    raise UsageError(
                        f"{self._name} excludes {excluded!r} from {name}, but {shape.source} has "
                        f"no such column or key. {suggestion(excluded, sorted(known))}"
                    )

    def _keys_in(self, name: str, block: Block, shape: Shape, sample: list[Row]) -> Iterator[str]:
        """Those that the object would have if it excluded nothing."""
        spec = replace(self._spec, blocks={name: replace(block, exclude=())}, where=())
        to_events = type(self)(spec, self._settings, lambda *_: None).bind(shape).to_events
        for row in sample:
            with contextlib.suppress(Refused):
                for event in to_events(row):
                    for key, value in event[name].items():
                        yield from value if key in fields.OPERATORS else [key]

    def _as_constant(self, path: str) -> str:
        """People write `event_type: Purchase`, and mean the text."""
        for name, rules in self._spec.values.items():
            if (
                len(rules) == 1
                and rules[0].columns == (path,)
                and name not in (*fields.ID_FIELDS, "time")
            ):
                return f" If that is the text itself, write `{name}: {{value: {path}}}`."
        return ""

    def _plainly_lacks(self, needed: tuple[str, ...], columns: Columns) -> bool:
        rules = [rule for name in needed for rule in self._spec.values.get(name, ())]
        paths = [path for rule in rules for path in rule.paths()]
        if self._preset and not rules:
            paths = list(self._preset.needs.get(needed[0], ()))
        has_constant = any(not rule.paths() or rule.default is not None for rule in rules)
        return bool(paths) and not has_constant and not any(map(columns.locate, paths))

    def _absent(self, columns: Columns) -> Iterator[str]:
        return (path for path in sorted(self.wanted_columns) if columns.locate(path) is None)

    def _lacks(self, shape: Shape, path: str, advice: str) -> UsageError:
        advice += self._as_constant(path)
        return UsageError(
            f"{self._name} names the column {path!r}, which {shape.source} lacks. {advice} If only "
            f"some of the input has it, write {{column: {path}, optional: true}}."
        )

    def identity(self) -> dict[str, object]:
        return describe_identity(self._spec)

    def content(self) -> object:
        values = {
            name: rule for name, rule in self._spec.values.items() if name != fields.SKIP_SYNC
        }
        return describe_spec(replace(self._spec, values=values))

    former_content = content

    def selection(self) -> object:
        return list(map(describe_condition, self._spec.where))


def _misspelled_key(path: str, columns: Columns, sample: list[Row]) -> str | None:
    """The path that was likely meant, if no sampled object has this one's last key."""
    parent, _, key = path.rpartition(".")
    located = columns.locate(parent) if parent else None
    if located is None:
        return None
    keys: set[str] = set()
    for row in sample:
        try:
            value: Any = located.get(row)
            if dig(value, key, parent) is not None:
                return None
            keys.update(to_object(parent, value))
        except Refused:
            continue
    match = None if key in keys else nearest(key, keys, _TYPO_SIMILARITY)
    return match and f"{parent}.{match}"
