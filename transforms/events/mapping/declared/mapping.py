"""A mapping that is declared: a YAML file, a preset, or a file that extends a preset.

With `kind: users` or `kind: groups`, each row gives an update of one profile.
"""

import math
import re
import struct
from functools import partial
from typing import Any

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import indexes_of
from ampfill.transforms.core.columns.column import constant, nulls
from ampfill.transforms.core.columns.scope import Warn
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import Hint
from ampfill.transforms.core.names import NamePatterns, fold
from ampfill.transforms.core.scalars import Millis, Row
from ampfill.transforms.events.mapping.declared.review import Review
from ampfill.transforms.events.mapping.declared.rules import Rules, holds
from ampfill.transforms.events.mapping.declared.spec import Spec
from ampfill.transforms.events.mapping.fingerprint import describe_condition
from ampfill.transforms.events.mapping.presets import orders
from ampfill.transforms.events.mapping.presets.preset import Extension, Preset, respell
from ampfill.transforms.events.mapping.presets.registry import PRESETS
from ampfill.transforms.events.mapping.source import (
    ColumnNames,
    Shape,
    Source,
    is_data,
)
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.values.conversions import (
    invalid,
    is_empty,
    missing,
    to_float,
    to_text,
)
from ampfill.transforms.events.values.ids import id_text
from ampfill.transforms.events.values.objects import Wanted
from ampfill.transforms.events.values.times import TimeReader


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
        self.session_gap = spec.session_gap
        self.wanted_columns = spec.wanted_columns()
        self.excluded = NamePatterns(
            tuple(name for block in spec.blocks.values() for name in block.exclude.given)
        )
        hashed = [path for rule in spec.rules() if rule.hash for path in rule.paths()]
        self.hashed = frozenset(fold(one) for path in hashed for one in (path, path.split(".")[-1]))
        self.id_paths = spec.id_paths()
        deciding = [path for rule in spec.values.get("event_type", ()) for path in rule.paths()]
        choosing = [one.path for one in spec.where if not one.negated]
        self.deciding_paths = frozenset([*deciding, *choosing])
        named = [path for rule in spec.rules() for path in rule.paths()]
        self.paths: frozenset[str] | None = self.wanted_columns.union(named, spec.key)

    def fits(self, columns: ColumnNames) -> bool:
        return not self._review(Shape(columns.names, False, "")).lacking(columns)

    def check(self, shape: Shape) -> None:
        if shape.has_schema:
            self._review(shape).check_schema(ColumnNames(shape.columns))

    def apply(self, source: Source) -> EventTable:
        spec, is_left = self._spec, self._note_columns(source)
        self._filter(source)
        if self.preset:
            table = self._from_preset(self.preset, source, is_left)
        else:
            table = EventTable.of_rows(source.owners)
        for name, rules in spec.values.items():
            table[name] = self._rules.field(source, name, rules)
        for name, block in spec.blocks.items():
            table[name] = self._rules.block(source, name, block, table[name], is_left)
        if own := spec.blocks.get("event_properties"):
            table.property_name = own.name_of
        if spec.rename_events:
            types = table["event_type"]
            table["event_type"] = source.mend(types.is_present(), self._renamed, types)
        return table

    def _from_preset(self, preset: Preset, source: Source, is_left: Wanted) -> EventTable:
        spec = self._spec
        has_rest = any(block.rest for block in spec.blocks.values())
        extension = Extension(spec.preset_options, is_left, has_rest, frozenset(spec.values))
        table = preset.apply(source, extension, self._settings)
        if "insert_id" not in spec.values:
            table.hint(table["insert_id"].is_present(), Hint.VENDORS_ID)
        return table

    def _note_columns(self, source: Source) -> Wanted:
        """Reserve the columns that rules use, and return a test for those that `rest` may take."""
        spec, names = self._spec, source.shape.columns
        for path in {path for rule in spec.rules() for path in rule.paths()}:
            source.reserve(path)

        def is_left(name: str) -> bool:
            return name not in self.excluded and is_data(name, source.shape)

        # A filter must not change which columns an event carries, so its own are still left.
        source.used.update(
            c for path in self.wanted_columns for c, _ in source.columns.places(path)
        )
        source.used.update(name for name in names if name in self.excluded)
        if any(block.rest and block.only is None for block in spec.blocks.values()):
            source.used.update(filter(is_left, names))
        return is_left

    def _filter(self, source: Source) -> None:
        for condition in self._spec.where:
            source.leave_out(~holds(source, condition))
        source.select(indexes_of(source.active()))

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
        review.check_selections(
            sample, lambda spec, rows: type(self)(spec, self._settings).apply(rows)
        )
        return [f"Mapping with {self._settings.mapping.name}"]

    def _review(self, shape: Shape) -> Review:
        return Review(self._settings.mapping.name, self._spec, shape)

    def selection(self) -> object:
        choice = self._spec.preset_options.get(orders.OPTION)
        return [*map(describe_condition, self._spec.where), *filter(None, [choice])]


_BELOW_MILLISECONDS = re.compile(r":\d\d[.,]\d{3}(\d+)")


class ProfileMapping(DeclaredMapping):
    def apply(self, source: Source) -> EventTable:
        spec, settings, rules = self._spec, self._settings, self._rules
        if not source.shape.has_schema:
            source.expect(settings.earlier_columns)
        is_left = self._note_columns(source)
        self._filter(source)
        table, length = EventTable.of_rows(source.owners), len(source)
        table.has_own_time, table.mapped_fields = False, frozenset(spec.values)
        table["event_type"] = constant(fields.IDENTIFY, length)
        table["time"] = constant(Millis(settings.now), length)
        for name, choice in spec.values.items():
            table[name] = rules.field(source, name, choice)
        for name, block in spec.blocks.items():
            if name.endswith("_properties"):
                table[name] = rules.profile(source, name, block, is_left)
            else:
                table[name] = rules.block(source, name, block, nulls(length), is_left)
        if spec.latest_by:
            times = TimeReader(
                settings.timezone,
                format=settings.time_format,
                warn=Warn(date_order=settings.date_order),
            )
            table.rank = source.each(partial(_rank, times=times), source.value(spec.latest_by))
        if spec.kind == "groups":
            _as_groups(table, source)
        return table


def _as_groups(table: EventTable, source: Source) -> None:
    names = []
    for name in ("group_type", "group_value"):
        names.append(source.each(partial(_group_name, name), table[name]))
        table[name] = nulls(len(table))
    table["event_type"] = constant(fields.GROUP_IDENTIFY, len(table))
    table["groups"] = source.each(lambda kind, value: {kind: value}, *names)
    # Everything that is sent has a device, which keeps a group's updates to one request at a time.
    table["device_id"] = source.each("group:{}:{}".format, *names)


def _group_name(name: str, given: Any) -> str:
    if is_empty(given) or (text := id_text(name, given)) is None:
        raise missing(name, "Map it to a column with one.")
    return text


def _rank(value: Any, times: TimeReader) -> int:
    """Convert a time or a number to a 64-bit integer of the same order. A null is the lowest."""
    try:
        number = -math.inf if is_empty(value) else to_float("latest_by", value)
    except Refused:
        try:
            finer = _BELOW_MILLISECONDS.search(str(value))
            number = times.millis(value) + (float(f"0.{finer[1]}") if finer else 0)
        except Refused:
            fix = "Name a column that holds one, and describe its times with --time_format."
            raise invalid("latest_by", value, "a time or a number", fix) from None
    bits: int = struct.unpack(">q", struct.pack(">d", number))[0]
    return bits if bits >= 0 else -(bits + 2**63)
