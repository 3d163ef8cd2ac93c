"""Arrays that Parquet's own structure has leaked into, as {"list": [{"element": ...}]}."""

from dataclasses import replace
from typing import Any

from transforms.core.rows import RowSet


def unwrap_lists(row_set: RowSet) -> RowSet:
    return replace(row_set, rewrites=(*row_set.rewrites, _unwrapped))


def _unwrapped(value: Any) -> Any:
    if type(value) is list:
        return list(map(_unwrapped, value))
    if type(value) is not dict:
        return value
    items = value.get("list") if len(value) == 1 else None
    if type(items) is list and all(
        type(one) is dict and one.keys() <= {"element"} for one in items
    ):
        return [_unwrapped(one.get("element")) for one in items]
    return {key: _unwrapped(item) for key, item in value.items()}
