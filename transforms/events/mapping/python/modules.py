"""Running a mapping's file, with the modules that lie beside it.

Those travel as text, as the file does. They are imported under names of the mapping's own, so two
mappings may each have a `helpers.py`, and a program's own imports stay as they were.
"""

import ast
import builtins
import sys
from collections.abc import Callable, Sequence
from importlib.util import resolve_name
from itertools import accumulate
from types import ModuleType
from typing import Any

from ampfill.transforms.events.mapping.fingerprint import fingerprint
from ampfill.transforms.events.settings import MappingSource


def modules_of(code: str, read: Callable[[str], str | None]) -> tuple[tuple[str, str], ...]:
    """Follow the imports in some code, and give the path and text of each that `read` finds."""
    found: dict[str, str | None] = {}
    pending = [("", code)]
    while pending:
        for name in _imported(*pending.pop()):
            for path in (one for one in _paths_of(name) if one not in found):
                found[path] = text = read(path)
                pending += [] if text is None else [(path, text)]
    return tuple(sorted((path, text) for path, text in found.items() if text is not None))


def _imported(path: str, code: str) -> set[str]:
    """List what may be modules among a file's imports, but for Python's own."""
    names, package = [], path.split("/")[:-1]
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except (SyntaxError, ValueError):  # Running it will say where.
        return set()
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else []
            above += node.module.split(".") if node.module else []
            names += [[*above, alias.name] for alias in node.names]
    own = (parts for parts in names if parts[0] not in sys.stdlib_module_names)
    return {name for parts in own for name in accumulate(parts, "{}.{}".format) if "*" not in name}


def _paths_of(name: str) -> tuple[str, str]:
    path = name.replace(".", "/")
    return f"{path}/__init__.py", f"{path}.py"


class Importer:
    def __init__(self, source: MappingSource) -> None:
        self._source = source
        self._texts = dict(source.modules)
        self._prefix = f"ampfill_mapping_{fingerprint(source.text, source.modules)}"
        self._loaded: dict[str, ModuleType] = {}

    def run(self) -> ModuleType:
        """Run the mapping's own file."""
        return self._run("", self._source.name, self._source.text)

    def _run(self, name: str, path: str, text: str) -> ModuleType:
        module = self._loaded[name] = ModuleType(f"{self._prefix}.{name}".rstrip("."))
        module.__file__ = self._source.folder + path if name else self._source.path or path
        module.__package__ = name if path.endswith("/__init__.py") else name.rpartition(".")[0]
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        sys.modules[module.__name__] = module  # dataclasses look their module up there.
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))
        return module

    def _import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        if level:
            name = resolve_name("." * level + name, globals["__package__"])
        top = name.partition(".")[0]
        if not self._has(top):
            return builtins.__import__(name, globals, locals, fromlist)
        module = self._module(name)
        for inner in filter(self._has, (f"{name}.{one}" for one in fromlist or ())):
            self._module(inner)
        return module if fromlist else self._module(top)

    def _has(self, name: str) -> bool:
        start = name.replace(".", "/")
        return any(path == f"{start}.py" or path.startswith(f"{start}/") for path in self._texts)

    def _module(self, name: str) -> ModuleType:
        outer, _, last = name.rpartition(".")
        package = self._module(outer) if outer else None
        if name not in self._loaded:
            if not self._has(name):
                raise ModuleNotFoundError(f"No module named {name!r}")
            paths = _paths_of(name)
            path = next(filter(self._texts.__contains__, paths), paths[0])
            module = self._run(name, path, self._texts.get(path, ""))
            if package:
                setattr(package, last, module)
        return self._loaded[name]
