"""Packing a function that a program passed as the mapping, so that it reaches the workers."""

import contextlib
import io
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cloudpickle

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.events.mapping.fingerprint import (
    Describer,
    as_to_events,
    fingerprint,
    innermost,
)
from ampfill.transforms.events.settings import MappingSource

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

    def load(self) -> Any:
        return _Loader(self.pickled).load()


def source_of(function: Callable[..., Any]) -> FunctionSource:
    inner, bound = innermost(function)
    name = f"the function {getattr(inner or function, '__name__', '')}".rstrip()
    module = inner.__module__ if inner else None
    settings = [getattr(function, setting, None) for setting in ("key", "identical_rows")]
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
