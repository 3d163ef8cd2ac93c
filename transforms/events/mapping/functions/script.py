"""A mapping that is a Python file."""

import copy
import re
import sys
import traceback
import types
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from xxhash import xxh3_64_hexdigest

from transforms.core.columns.column import Store, whole
from transforms.core.errors import Refused, UsageError
from transforms.core.event_table import EventTable
from transforms.core.scalars import Row, plain
from transforms.events.mapping.declared.spec import Condition
from transforms.events.mapping.functions.id_paths import id_paths_in
from transforms.events.mapping.moments import with_instants
from transforms.events.mapping.paths import Columns, names_sought_for
from transforms.events.mapping.source import Shape, Source
from transforms.events.settings import MappingSource

_QUOTED = re.compile(r"""["']([\w$]+)(?=["'])""")


class ScriptMapping:
    kind = "events"
    wanted_columns: frozenset[str] = frozenset()
    excluded: frozenset[str] = frozenset()
    hashed: frozenset[str] = frozenset()
    paths: frozenset[str] | None = None
    where: tuple[Condition, ...] = ()
    named_properties: frozenset[str] | None = None

    def __init__(self, source: MappingSource) -> None:
        self._source = source
        self._file = source.name
        self._function, settings = self._load()
        self.id_paths = id_paths_in(source.text)
        self.deciding_paths = frozenset(_QUOTED.findall(source.text))
        self.names_identical_rows = hasattr(settings, "identical_rows")
        identical_rows = getattr(settings, "identical_rows", "merge")
        if identical_rows not in ("merge", "keep"):
            raise UsageError(f"In {source.name}, identical_rows must be 'merge' or 'keep'.")
        self.keeps_identical_rows = identical_rows == "keep"
        # A script may have a variable of this name for another purpose.
        key = getattr(settings, "key", ())
        is_key = isinstance(key, list | tuple) and all(isinstance(name, str) for name in key)
        self.key: tuple[str, ...] = tuple(key) if is_key else ()

    def _load(self) -> tuple[Callable[[Row], Any], object]:
        """The function, and the object whose attributes are its settings."""
        source = self._source
        module = types.ModuleType(f"ampfill_mapping_{xxh3_64_hexdigest(source.text.encode())}")
        module.__file__ = source.name
        sys.modules[module.__name__] = module  # dataclasses look their module up there.
        try:
            exec(compile(source.text, source.name, "exec", dont_inherit=True), module.__dict__)
        except (Exception, SystemExit) as error:
            raise UsageError(f"{source.name} cannot be loaded: {self._describe(error)}") from None
        if not callable(getattr(module, "to_events", None)):
            raise UsageError(f"{source.name} must define a function to_events(row).")
        return module.to_events, module

    def fits(self, columns: Columns) -> bool:
        return True

    def looks_for(self, name: str) -> bool:
        return name in names_sought_for(self.key)

    def check(self, shape: Shape) -> None:
        """It names no columns."""

    def apply(self, source: Source) -> EventTable:
        source.used.update(source.names)
        given = source.each(self._to_events, whole(Store(source.rows.rows))).to_list()
        source.select(np.arange(len(given)).repeat([len(events or ()) for events in given]))
        table = EventTable.of_events(list(chain.from_iterable(filter(None, given))), source.owners)
        table["time"] = with_instants(source, table["time"])
        return table

    def _to_events(self, row: Row) -> Sequence[Row]:
        try:
            # A copy, so that a dead letter shows the row as it was read.
            given = {k: copy.deepcopy(v) if type(v) in (dict, list) else v for k, v in row.items()}
            result = self._function(given)
            results = () if result is None else [result] if isinstance(result, Mapping) else result
            events = [plain(event) for event in results]
            if not all(isinstance(event, dict) for event in events):
                raise TypeError("to_events must give dicts")
        except (Exception, SystemExit) as error:
            message = f"{self._describe(error)}. Handle this row in {self._source.name}."
            raise Refused("mapping_error", message) from None
        return events

    def _describe(self, error: BaseException) -> str:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == self._file]
        where = f" at line {lines[-1]}" if lines else ""
        return f"{type(error).__name__}{where}: {str(error)[:300]}"

    def finish(self, table: EventTable) -> None:
        """Its events stay as it gave them."""

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        return [f"Mapping with {self._source.name}"]

    def selection(self) -> object:
        return None
