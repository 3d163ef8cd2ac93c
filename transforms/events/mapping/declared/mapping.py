"""A mapping that is declared: a YAML file, a preset, or a file that extends a preset."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from transforms.core import fields
from transforms.core.arrays import places_in
from transforms.core.corrections import Correction
from transforms.core.event_table import EventTable
from transforms.core.hints import Hint
from transforms.core.names import fold
from transforms.core.records import Row
from transforms.events.mapping.declared.review import Review
from transforms.events.mapping.declared.rules import Rules, holds
from transforms.events.mapping.declared.spec import Choice, Spec
from transforms.events.mapping.fingerprint import (
    describe_condition,
    describe_identity,
    describe_spec,
)
from transforms.events.mapping.paths import Columns
from transforms.events.mapping.presets import orders
from transforms.events.mapping.presets.preset import Preset
from transforms.events.mapping.presets.spellings import respell
from transforms.events.mapping.presets.table import PRESETS
from transforms.events.mapping.source import Shape, Source
from transforms.events.settings import EventSettings
from transforms.events.values.conversions import to_text
from transforms.events.values.objects import Wanted


class DeclaredMapping:
    def __init__(self, spec: Spec, settings: EventSettings) -> None:
        self._spec = spec
        self._settings = settings
        self._rules = Rules(settings)
        self.preset = PRESETS.get(spec.extends or "")
        self.keeps_identical_rows = spec.identical_rows == "keep"
        self.names_identical_rows = spec.identical_rows is not None
        self.where = spec.where
        properties = (name for block in spec.blocks.values() for name in block.fields)
        self.named_properties = None if self.preset else frozenset(map(fold, properties))
        self.key = spec.key
        self.kind = spec.kind
        self.wanted_columns = spec.wanted_columns()
        self.excluded = frozenset(
            fold(name) for block in spec.blocks.values() for name in block.exclude
        )
        hashed = [path for rule in spec.rules() if rule.hash for path in rule.paths()]
        self.hashed = frozenset(fold(one) for path in hashed for one in (path, path.split(".")[-1]))
        self.id_paths = spec.id_paths()
        deciding = [path for rule in spec.values.get("event_type", ()) for path in rule.paths()]
        choosing = [one.path for one in spec.where if not one.negated]
        self.deciding_paths = frozenset([*deciding, *choosing])
        named = [path for rule in spec.rules() for path in rule.paths()]
        self.paths: frozenset[str] | None = self.wanted_columns.union(named, spec.key)

    def fits(self, columns: Columns) -> bool:
        return not self._review(Shape(columns.names, False, "")).lacking(columns)

    def check(self, shape: Shape) -> None:
        if shape.has_schema:
            self._review(shape).check_schema(Columns(shape.columns))

    def apply(self, source: Source) -> EventTable:
        spec, is_left = self._spec, self._note_columns(source)
        self._filter(source)
        if self.preset:
            table = self._from_preset(self.preset, source, is_left)
        else:
            table = EventTable.of_rows(source.owners)
        for name, rules in spec.values.items():
            earlier = source.marks.copy()  # A time that has not moved takes back only its own.
            table[name] = self._rules.choice(source.for_field(name), name, rules)
            if name in fields.ALL_IDS and self._takes_null_for_no_id(rules):
                source.unmark(source.active(), Correction.null_cell)
            source.marks |= earlier
        for name, block in spec.blocks.items():
            own = source.for_field(name)
            table[name] = self._rules.block(own, name, block, table[name], is_left)
        if spec.rename_events:
            types = table["event_type"]
            table["event_type"] = source.mend(types.is_given(), self._renamed, types)
        return table

    def _takes_null_for_no_id(self, rules: Choice) -> bool:
        """Whether the text NULL and an empty cell both give no id, with nothing else tried."""
        is_plain = len(rules) == 1 and len(rules[0].columns) == 1 and rules[0].default is None
        return is_plain and self._settings.destination.rules.checks_ids

    def _from_preset(self, preset: Preset, source: Source, is_left: Wanted) -> EventTable:
        spec = self._spec
        has_rest = any(block.rest for block in spec.blocks.values())

        def is_free(name: str) -> bool:
            return bool(is_left(name)) and (source.is_taken(name) or not has_rest)

        table = preset.apply(source, spec.preset_options, self._settings, is_free)
        if "insert_id" not in spec.values:
            table.hint(table["insert_id"].is_given(), Hint.VENDORS_ID)
        if "device_id" in spec.values:  # The preset's choice of one no longer counts.
            source.marks &= ~np.uint16(Correction.app_device)
        return table

    def _note_columns(self, source: Source) -> Wanted:
        """Notes the columns that the rules use, and gives which are left for `rest`."""
        spec, locate = self._spec, source.columns.locate
        paths = [path for rule in spec.rules() for path in rule.paths()]
        named = {found.column for found in map(locate, paths) if found}
        named.update(name for name in source.names if fold(name) in self.excluded)
        is_data = partial(self._settings.conventions.is_data, names=source.columns.names)

        def is_left(name: str) -> bool:
            return name not in named and fold(name) not in self.excluded and is_data(name)

        # A filter must not change which columns an event carries, so its own are still left.
        source.used |= named | {one.column for one in map(locate, self.wanted_columns) if one}
        if any(block.rest for block in spec.blocks.values()):
            source.used.update(filter(is_left, source.names))
        return is_left

    def _filter(self, source: Source) -> None:
        for condition in self._spec.where:
            source.leave_out(~holds(source.for_field("where"), condition))
        source.select(places_in(source.active()))

    def _renamed(self, given: Any) -> str:
        kind = (to_text("event_type", given) or "").strip()
        return self._spec.rename_events.get(kind, kind)

    def finish(self, table: EventTable) -> None:
        if self.preset and self.preset.respells:
            respell(table, self._spec.values)

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        self.check(shape)
        review, source = self._review(shape), Source.of_sample(shape, sample)
        self._note_columns(source)
        review.check_names(sample, [name for name in shape.columns if name not in source.used])
        review.check_exclusions(
            sample, lambda spec, rows: type(self)(spec, self._settings).apply(rows)
        )
        return [f"Mapping with {self._settings.mapping.name}"]

    def _review(self, shape: Shape) -> Review:
        return Review(self._settings.mapping.name, self._spec, shape)

    def identity(self) -> dict[str, object]:
        options = {k: v for k, v in self._spec.preset_options.items() if k != orders.OPTION}
        return describe_identity(replace(self._spec, preset_options=options))

    def content(self) -> object:
        values = {
            name: rule for name, rule in self._spec.values.items() if name != fields.SKIP_SYNC
        }
        return describe_spec(replace(self._spec, values=values))

    def selection(self) -> object:
        choice = self._spec.preset_options.get(orders.OPTION)
        return [*map(describe_condition, self._spec.where), *filter(None, [choice])]
