"""The two mappings in Python: `to_events` maps rows, and `reshape` changes another's events."""

import ast
import re
from itertools import chain

import numpy as np

from ampfill.transforms.core.columns.column import Store, as_column
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import NO_NAMES
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.events.mapping.declared.mapping import DeclaredMapping
from ampfill.transforms.events.mapping.declared.spec import Condition, Spec, split_gap
from ampfill.transforms.events.mapping.fingerprint import describe_code
from ampfill.transforms.events.mapping.python.code import Code, copy_of
from ampfill.transforms.events.mapping.python.syntax import id_paths_in
from ampfill.transforms.events.mapping.source import ColumnNames, Shape, Source, with_instants
from ampfill.transforms.events.settings import EventSettings, MappingSource

_QUOTED = re.compile(r"""["']([\w$]+)(?=["'])""")


class ScriptMapping:
    kind = "events"
    wanted_columns: frozenset[str] = frozenset()
    excluded = NO_NAMES
    hashed: frozenset[str] = frozenset()
    paths: frozenset[str] | None = None
    where: tuple[Condition, ...] = ()
    named_properties: frozenset[str] | None = None

    def __init__(self, source: MappingSource) -> None:
        self._name = source.name
        self._code = Code(source)
        self.id_paths = id_paths_in(source.text)
        self.deciding_paths = frozenset(_QUOTED.findall(source.text))
        settings = self._code.settings
        self.names_identical_rows = "identical_rows" in settings
        identical_rows = settings.get("identical_rows", "merge")
        if identical_rows not in ("merge", "keep"):
            raise UsageError(f"In {source.name}, identical_rows must be 'merge' or 'keep'.")
        self.keeps_identical_rows = identical_rows == "keep"
        self.key: tuple[str, ...] = tuple(settings.get("key", ()))
        try:
            rules, self.session_gap = split_gap(settings.get("session_id"))
            if rules:
                raise UsageError('session_id takes only a gap, as in session_id = {"gap": "30m"}.')
        except UsageError as error:
            raise UsageError(f"{source.name}: {error}") from None

    def fits(self, columns: ColumnNames) -> bool:
        return True

    def check(self, shape: Shape) -> None:
        """Accept any columns, as code names none."""

    def apply(self, source: Source) -> EventTable:
        source.used.update(source.shape.columns)
        given = source.each(self._to_events, as_column(Store(source.rows.rows))).to_list()
        source.select(np.arange(len(given)).repeat([len(events or ()) for events in given]))
        table = EventTable.of_events(list(chain.from_iterable(filter(None, given))), source.owners)
        table["time"] = with_instants(source, table["time"])
        return table

    def _to_events(self, row: Row) -> list[Row]:
        return self._code.events_from(copy_of(row))

    def finish(self, table: EventTable) -> None:
        """Leave the events as they are."""

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        self._code.check_is_stored()
        return [f"Mapping with {self._name}"]

    def selection(self) -> object:
        return None


class ReshapedMapping(DeclaredMapping):
    """Maps rows as the mapping that it extends does. The encoder then gives its code the events."""

    def __init__(self, spec: Spec, settings: EventSettings) -> None:
        super().__init__(spec, settings)
        self.code = Code(settings.mapping)
        self.id_paths |= id_paths_in(settings.mapping.text, row_argument=1)

    def apply(self, source: Source) -> EventTable:
        if self.code.takes_row:
            source.used.update(source.shape.columns)
        return super().apply(source)

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        self.code.check_is_stored()
        return super().review(shape, sample)

    def selection(self) -> object:
        """Any edit may let through an event that was dropped, so files are then read again."""
        source = self._settings.mapping
        code = describe_code(ast.parse(source.text))
        return [super().selection(), code, source.modules, getattr(source, "identity", "")]
