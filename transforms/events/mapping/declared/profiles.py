"""A mapping of `kind: users` or `kind: groups`. Each row gives an update of one profile."""

import math
import re
import struct
from functools import partial
from typing import Any

from transforms.core import fields
from transforms.core.columns.column import constant, nulls
from transforms.core.errors import Refused
from transforms.core.event_table import EventTable
from transforms.core.scalars import Millis
from transforms.events.mapping.declared.mapping import DeclaredMapping
from transforms.events.mapping.source import Source
from transforms.events.values.conversions import invalid, is_empty, missing, to_float
from transforms.events.values.ids import id_text
from transforms.events.values.times import TimeReader

_BELOW_MILLISECONDS = re.compile(r":\d\d[.,]\d{3}(\d+)")


class ProfileMapping(DeclaredMapping):
    def apply(self, source: Source) -> EventTable:
        spec, settings, rules = self._spec, self._settings, self._rules
        if not source.shape.has_schema:
            # JSON leaves nulls out, so a column that has become null everywhere is no longer seen.
            source.columns = source.columns.beside(settings.earlier_columns)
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
            times = TimeReader(settings.timezone, format=settings.time_format)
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
    """A time or a number as a 64-bit integer of the same order. No value is the lowest."""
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
