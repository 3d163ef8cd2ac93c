"""Quicker ways through rows that are still columns. Each gives what the plain way would."""

from typing import Any

from transforms.core.records import ArrowRows
from transforms.events.mapping.binding import Binding
from transforms.events.mapping.loaders import deletion_marks, is_loaders_own
from transforms.events.settings import EventSettings


def preset_columns(
    rows: ArrowRows, settings: EventSettings
) -> tuple[dict[str, list[Any]], set[str]] | None:
    """The events' fields and the columns that were used, if the mapping has a way to them."""
    names, source = rows.row_set.columns, settings.mapping
    if (source.kind, source.name) != ("preset", "ga4") or any(deletion_marks(names)):
        return None
    # Helper processes import Arrow only if they meet it.
    from transforms.events.mapping.presets.ga4_columns import to_columns

    return to_columns(rows.batch, names)


def needed_columns(names: tuple[str, ...], binding: Binding) -> set[str] | None:
    """None if it needs them all, or cannot say."""
    needed = binding.used | {n for n in names if is_loaders_own(n) or n.lower() in ("op", "before")}
    return needed if binding.is_complete and not needed.issuperset(names) else None
