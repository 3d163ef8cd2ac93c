"""ampfill's code is in two packages with names that a Beam project may well use too."""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("pipeline", "transforms")


def refuse_if_hidden() -> None:
    """Without importing them: the user's pipeline.py may be the very script that is running."""
    for name in _PACKAGES:
        ours, found = Path(__file__).resolve().parents[1] / name, _place_of(name)
        if found is not None and found.resolve() != ours:
            raise ImportError(
                f"{found} hides ampfill's own package `{name}`, which is in {ours}. Python can "
                "import only one of them: rename yours, or move it into a package of your own.",
                name=name,
            )


def _place_of(name: str) -> Path | None:
    spec = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
    places = [*(spec.submodule_search_locations or [spec.origin])] if spec else []
    return Path(places[0]) if places and places[0] else None
