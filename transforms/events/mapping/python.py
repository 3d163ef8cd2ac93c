"""Mappings that are written in Python: a file, or a function that a program passes."""

import ast
import contextlib
import copy
import io
import pickle
import re
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import cloudpickle
import numpy as np
from xxhash import xxh3_64_hexdigest

from ampfill.transforms.core.columns.column import Store, as_column
from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.fields import ID_FIELDS
from ampfill.transforms.core.names import NO_NAMES
from ampfill.transforms.core.scalars import Row, plain
from ampfill.transforms.events.mapping.declared.spec import SETTINGS, Condition
from ampfill.transforms.events.mapping.fingerprint import (
    Describer,
    as_to_events,
    fingerprint,
    innermost,
)
from ampfill.transforms.events.mapping.source import (
    ColumnNames,
    Shape,
    Source,
    with_instants,
)
from ampfill.transforms.events.settings import MappingSource

_Assigned = dict[str, ast.expr]


def id_paths_in(code: str) -> frozenset[str]:
    """Find the paths that code takes whole ids from. A part of an id does not count."""
    nodes = list(ast.walk(ast.parse(code)))
    functions = (n for n in nodes if isinstance(n, ast.FunctionDef) and n.name == "to_events")
    row = next((argument.arg for one in functions for argument in one.args.args), "")
    assigned = {
        target.id: node.value
        for node in nodes
        if isinstance(node, ast.Assign)
        for target in node.targets
        if isinstance(target, ast.Name) and target.id != row
    }
    made_of = (set(_paths(value, row, assigned)) for node in nodes for value in _ids_given(node))
    return frozenset(path for paths in made_of if len(paths) == 1 for path in paths)


def _ids_given(node: ast.AST) -> Iterator[ast.expr]:
    match node:
        case ast.Dict(keys, values):
            pairs = zip(keys, values, strict=True)
            yield from (value for key, value in pairs if getattr(key, "value", None) in ID_FIELDS)
        case ast.keyword(name, value) | ast.Assign([ast.Subscript(_, ast.Constant(name))], value):
            yield from [value] * (name in ID_FIELDS)


def _paths(node: ast.AST, row: str, assigned: _Assigned) -> Iterator[str]:
    if keys := _keys(node, row, assigned):
        yield ".".join(keys)
    elif isinstance(node, ast.Name) and node.id in assigned:
        yield from _paths(assigned[node.id], row, _without(assigned, node.id))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _paths(child, row, assigned)


def _keys(node: ast.AST, row: str, assigned: _Assigned) -> tuple[str, ...] | None:
    """Return the keys in an expression like `row["a"].get("b")`, or None for any other."""
    match node:
        case ast.Name(name) if name in assigned:
            return _keys(assigned[name], row, _without(assigned, name))
        case ast.Name(name):
            return () if name == row else None
        case ast.Subscript(holder, ast.Constant(str(key))) | ast.Call(
            ast.Attribute(holder, "get"), [ast.Constant(str(key)), *_]
        ):
            above = _keys(holder, row, assigned)
            return None if above is None else (*above, key)
    return None


def _without(assigned: _Assigned, name: str) -> _Assigned:
    return {other: value for other, value in assigned.items() if other != name}


_SETTINGS = ("key", "identical_rows")
_QUOTED = re.compile(r"""["']([\w$]+)(?=["'])""")


def _is_key(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)


def _refuse_unused_settings(source: MappingSource, settings: object) -> None:
    """Refuse what is named like a setting, if neither ampfill nor the code itself would read it."""
    nodes = ast.walk(ast.parse(source.text)) if source.kind == "python" else ()
    read = {one.id for one in nodes if isinstance(one, ast.Name) and isinstance(one.ctx, ast.Load)}
    for name in (
        one for one in (*SETTINGS, "latest_by") if hasattr(settings, one) and one not in read
    ):
        if name == "key" and not _is_key(getattr(settings, name)):
            raise UsageError(f'In {source.name}, key must be a list, as in key = ["order_id"].')
        if name not in _SETTINGS and isinstance(getattr(settings, name), str | dict):
            raise UsageError(
                f"{source.name} sets `{name}`, which only a YAML mapping has. Remove it, and do "
                "that in the code, or else write the mapping in YAML."
            )


class ScriptMapping:
    kind = "events"
    wanted_columns: frozenset[str] = frozenset()
    excluded = NO_NAMES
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
        _refuse_unused_settings(source, settings)
        self.names_identical_rows = hasattr(settings, "identical_rows")
        identical_rows = getattr(settings, "identical_rows", "merge")
        if identical_rows not in ("merge", "keep"):
            raise UsageError(f"In {source.name}, identical_rows must be 'merge' or 'keep'.")
        self.keeps_identical_rows = identical_rows == "keep"
        # A script may have a variable of this name for another purpose.
        key = getattr(settings, "key", ())
        self.key: tuple[str, ...] = tuple(key) if _is_key(key) else ()

    def _load(self) -> tuple[Callable[[Row], Any], object]:
        """Return the function, and the object whose attributes are its settings."""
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
        """Leave the events as they are."""

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        return [f"Mapping with {self._source.name}"]

    def selection(self) -> object:
        return None


_registering = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class FunctionSource(MappingSource):
    """A mapping that a program passed as a function.

    It is never stored, as a closure may hold anything.
    """

    pickled: bytes
    identity: str
    needs_its_module: bool
    """Whether a function needs its module to be imported, which a helper process cannot do."""


def source_of(function: Callable[..., Any]) -> FunctionSource:
    inner, bound = innermost(function)
    name = f"the function {getattr(inner or function, '__name__', '')}".rstrip()
    module = inner.__module__ if inner else None
    settings = [getattr(function, setting, None) for setting in _SETTINGS]
    pickled = _pickled(function, module, name)
    return FunctionSource(
        "function",
        name,
        as_to_events(inner, bound) if inner else "",
        pickled=pickled,
        needs_its_module=bool({module, "__main__"} & _imports_of(pickled)),
        identity=fingerprint(Describer(module)((function, settings))),
    )


def _pickled(function: Callable[..., Any], module: str | None, name: str) -> bytes:
    """Pickle a function, with its module where that works.

    A DAG's file or a test cannot be imported.
    """
    with contextlib.suppress(Exception), _by_value(sys.modules[module or ""]):
        return bytes(cloudpickle.dumps(function))
    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:  # An object's own way of pickling may raise anything.
        raise UsageError(
            f"The mapping must travel to the workers, and {name} cannot: {str(error)[:200]}. Make "
            "connections, files and locks inside the function."
        ) from None


class _Loader(pickle.Unpickler):
    def __init__(self, pickled: bytes) -> None:
        super().__init__(io.BytesIO(pickled))
        self.imports: set[str] = set()

    def find_class(self, module: str, name: str) -> Any:
        self.imports.add(module)
        found = super().find_class(module, name)
        if name in ("_make_skeleton_class", "_make_skeleton_enum"):
            # Given its tracking id, cloudpickle would overwrite the program's own class.
            return lambda *arguments: found(*arguments[:-2], None, arguments[-1])
        return found


def _imports_of(pickled: bytes) -> set[str]:
    loader = _Loader(pickled)
    with contextlib.suppress(Exception):  # The mapping reports that when it is loaded.
        loader.load()
    return loader.imports


@contextlib.contextmanager
def _by_value(module: Any) -> Iterator[None]:
    with _registering, contextlib.ExitStack() as stack:
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


class FunctionMapping(ScriptMapping):
    """A mapping that is a function. A replay has only its source, and so asks for it again."""

    def _load(self) -> tuple[Callable[[Row], Any], object]:
        if not isinstance(self._source, FunctionSource):
            return self._absent, None
        try:
            function = _Loader(self._source.pickled).load()
        except Exception as error:
            raise UsageError(
                f"The mapping, {self._source.name}, cannot be loaded: {self._describe(error)}. "
                "Install what it imports on the workers."
            ) from None
        if inner := innermost(function)[0]:
            self._file = inner.__code__.co_filename
        return function, function

    def _absent(self, row: Row) -> None:
        raise UsageError(
            f"These rows were mapped by {self._source.name}, which is not stored with its run. "
            "Save it in a .py file as `to_events`, and pass that as --mapping."
        )

    def review(self, shape: Shape, sample: list[Row]) -> list[str]:
        if not isinstance(self._source, FunctionSource):
            self._absent({})
        return super().review(shape, sample)
