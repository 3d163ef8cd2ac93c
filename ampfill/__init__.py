"""Move event history into Amplitude, with every row accounted for.

`send` and `check` are the commands, as functions. `WriteToAmplitude` is `send` as a Beam sink, for
rows from your own pipeline. Only the names in `__all__` are public.
"""

from pkgutil import resolve_name as _resolve_name
from typing import TYPE_CHECKING

__all__ = [
    "DeadLetter",
    "RunStopped",
    "Summary",
    "UsageError",
    "WriteResult",
    "WriteToAmplitude",
    "check",
    "send",
]

if TYPE_CHECKING:
    from ampfill._functions import check, send
    from ampfill._sink import DeadLetter, WriteResult, WriteToAmplitude
    from ampfill.transforms.core.errors import RunStopped, UsageError
    from ampfill.transforms.results.summary import Summary
else:
    del TYPE_CHECKING
    _MODULES = {
        "DeadLetter": "ampfill._sink",
        "RunStopped": "ampfill.transforms.core.errors",
        "Summary": "ampfill.transforms.results.summary",
        "UsageError": "ampfill.transforms.core.errors",
        "WriteResult": "ampfill._sink",
        "WriteToAmplitude": "ampfill._sink",
        "check": "ampfill._functions",
        "send": "ampfill._functions",
    }

    def __getattr__(name: str) -> object:
        """Beam takes a second to import, and a scheduler reads a DAG's file again and again."""
        if name not in _MODULES:
            raise AttributeError(f"module 'ampfill' has no attribute {name!r}")
        return _resolve_name(f"{_MODULES[name]}:{name}")

    def __dir__() -> list[str]:
        return [*(name for name in globals() if name.startswith("_")), *__all__]
