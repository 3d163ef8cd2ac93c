"""A mapping that a program gives as a function."""

import contextlib
import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle

from transforms.core.errors import UsageError
from transforms.core.scalars import Row
from transforms.events.mapping.fingerprint import fingerprint
from transforms.events.mapping.functions.identity import Describer, as_to_events, innermost
from transforms.events.mapping.functions.script import ScriptMapping
from transforms.events.mapping.source import Shape
from transforms.events.settings import MappingSource

_SETTINGS = ("key", "identical_rows")
_registering = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class FunctionSource(MappingSource):
    """Its run stores only the fields of MappingSource, as a closure may hold anything."""

    pickled: bytes
    identity: str
    needs_its_module: bool
    """It names something there that only an import could give, and a helper has none."""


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
    """Its own module travels with it where it can. A DAG's file or a test cannot be imported."""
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
    """For a replay, its source is the stored one, which has no function."""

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
