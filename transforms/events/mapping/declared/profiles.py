"""A mapping of `kind: users` or `kind: groups`. Each row gives an update of one profile."""

import math
import re
import struct
from collections.abc import Sequence
from typing import Any

from transforms.core import fields
from transforms.core.errors import Refused
from transforms.core.names import suggestion
from transforms.core.records import Row
from transforms.events.mapping.binding import Binding, Shape
from transforms.events.mapping.columns import Columns, data_columns, is_empty
from transforms.events.mapping.declared.mapping import DeclaredMapping
from transforms.events.mapping.declared.rules import Compiler
from transforms.events.mapping.declared.spec import Rule
from transforms.events.values.conversions import invalid, to_float
from transforms.events.values.ids import id_text
from transforms.events.values.times import Millis, TimeReader

_BELOW_MILLISECONDS = re.compile(r":\d\d[.,]\d{3}(\d+)")


class ProfileMapping(DeclaredMapping):
    def bind(self, shape: Shape) -> Binding:
        spec, settings = self._spec, self._settings
        # JSON leaves nulls out, so a column that has become null everywhere is no longer seen.
        former = () if shape.has_schema else settings.former_columns
        columns = Columns(tuple(dict.fromkeys([*shape.columns, *former])))
        for path in self._absent(columns) if shape.has_schema else ():
            raise self._lacks(shape, path, suggestion(path, shape.columns))
        compiler = Compiler(columns, settings, self._warn)
        values = [(name, compiler.choice(name, rules)) for name, rules in spec.values.items()]
        blocks = [
            (name, (compiler.profile if name.endswith("_properties") else compiler.block)(name, b))
            for name, b in spec.blocks.items()
        ]
        rest = [name for name in data_columns(columns.names, False) if name not in compiler.used]
        conditions = list(map(compiler.condition, spec.where))
        latest = spec.latest_by and compiler.choice("latest_by", (Rule((spec.latest_by,)),))
        if any(block.rest for block in spec.blocks.values()):
            compiler.used.update(rest)
        times = TimeReader(settings.timezone, format=settings.time_format)
        is_group, now = spec.kind == "groups", Millis(settings.now)

        def to_events(row: Row) -> Sequence[Row]:
            for holds in conditions:
                if not holds(row):
                    return ()
            event = {"event_type": fields.IDENTIFY, "time": now}
            for name, get in values:
                event[name] = get(row)
            for name, build in blocks:
                event[name] = build(row, None, rest)
            if latest:
                event[fields.RANK] = _rank(latest(row), times)
            return (_as_group(event) if is_group else event,)

        return Binding(to_events, compiler.used)

    def identity(self) -> dict[str, object]:
        return {}


def _as_group(event: Row) -> Row:
    names = {}
    for name in ("group_type", "group_value"):
        given = event.pop(name)
        names[name] = None if is_empty(given) else id_text(name, given)
        if names[name] is None:
            raise Refused("missing_field", f"The row has no {name}. Map it to a column with one.")
    kind, value = names.values()
    # Everything that is sent has a device, which keeps a group's updates to one request at a time.
    device = f"group:{kind}:{value}"
    return event | {
        "event_type": fields.GROUP_IDENTIFY,
        "groups": {kind: value},
        "device_id": device,
    }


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
