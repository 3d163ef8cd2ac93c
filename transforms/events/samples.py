"""One event of each type beside its row, for the report."""

from collections.abc import Collection
from typing import Any

from transforms.core import fields, jsontext
from transforms.core.names import fold
from transforms.core.records import Row

_LONGEST_TEXT = 200
_LONGEST_LIST = 25
_MOST_KEYS = 80


def row_text(row: Row, used: Collection[str], excluded: frozenset[str]) -> str:
    """Only what the mapping reads. A report is passed around, so it hides what is excluded."""
    return _text({name: value for name, value in row.items() if name in used}, excluded)


def event_text(body: bytes) -> str:
    event = jsontext.loads_object(body.replace(fields.PENDING_ID.encode(), b"..."))
    return _text(event, frozenset()) if event else body[:_LONGEST_TEXT].decode(errors="replace")


def _text(value: Row, excluded: frozenset[str]) -> str:
    return jsontext.indented(_shortened(value, excluded, depth=6)).decode().rstrip()[:20_000]


def _shortened(value: Any, excluded: frozenset[str], depth: int) -> Any:
    if isinstance(value, str):
        if excluded and value.lstrip()[:1] in ("{", "["):
            return "(JSON text)"
        return value if len(value) <= _LONGEST_TEXT else value[:_LONGEST_TEXT] + "..."
    if not isinstance(value, dict | list):
        return value
    if not depth:
        return "..."
    if isinstance(value, list):
        items = [_shortened(item, excluded, depth - 1) for item in value[:_LONGEST_LIST]]
        return items + ["..."] * (len(value) > _LONGEST_LIST)
    if fold(str(value.get("key"))) in excluded:
        return "(excluded)"
    filled = [(key, item) for key, item in value.items() if item is not None and item != ""]
    return {
        key[:_LONGEST_TEXT]: "(excluded)"
        if fold(key) in excluded
        else _shortened(item, excluded, depth - 1)
        for key, item in filled[:_MOST_KEYS]
    }
