"""One event of each type beside its row, for the report."""

from collections.abc import Collection
from typing import Any

from transforms.core import fields, jsontext
from transforms.core.emails import without_emails
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.names import fold
from transforms.core.rows import RowSet
from transforms.core.scalars import Row
from transforms.core.suppressed import entries_of
from transforms.core.tally import SAMPLED_TYPES, Tally
from transforms.events.people.sensitive import (
    SECRETS,
    is_secret_name,
    names_a_secret,
    sensitive_kind,
)

_LONGEST_TEXT = 200
_LONGEST_LIST = 25
_MOST_KEYS = 80
_HIDDEN = "(hidden)"


class Sampler:
    def __init__(self, used: Collection[str], excluded: frozenset[str]) -> None:
        """A report is passed around, so it shows no secret and no column that is left out."""
        self._used = used
        self._excluded = excluded
        self._sampled: set[str] = set()

    def take(self, table: EventTable, events: Events, rows: RowSet, tally: Tally) -> None:
        types = table["event_type"]
        new = set(types.distinct()[0]) - self._sampled if len(self._sampled) < SAMPLED_TYPES else ()
        for kind in sorted(new)[:SAMPLED_TYPES]:
            self._sampled.add(kind)
            at = int(types.is_among(kind).argmax())
            [row] = rows.take(table.rows[[at]]).rows
            shown = {name: value for name, value in row.items() if name in self._used}
            tally.samples[kind] = (
                events.place(at),
                _text(shown, self._excluded),
                _event_text(events.table["body"][at].as_py()),
                _digests_of_ids(events[at : at + 1]),
            )


def _digests_of_ids(event: Events) -> list[str]:
    """By which `suppress` knows whose sample it is, even where the ids are hidden."""
    entries = entries_of({*event.names("key"), *event.names("user")} - {None})
    return sorted(
        f"{digest:016x}" for name in ("id", "hashed") for digest in entries[name].tolist()
    )


def _event_text(body: bytes) -> str:
    event = jsontext.loads_object(body.replace(fields.PENDING_ID.encode(), b"..."))
    return _text(event, frozenset()) if event else body[:_LONGEST_TEXT].decode(errors="replace")


def _text(value: Row, excluded: frozenset[str]) -> str:
    return jsontext.indented(_shortened(value, excluded, depth=6)).decode().rstrip()[:20_000]


def _beginning(text: str) -> str:
    """An address that the cut would go through is hidden too."""
    return without_emails(text[: 3 * _LONGEST_TEXT])[:_LONGEST_TEXT]


def _shortened(value: Any, excluded: frozenset[str], depth: int) -> Any:
    if sensitive_kind(value) == SECRETS:
        return _HIDDEN
    if isinstance(value, str):
        if value.lstrip()[:1] in ("{", "[") and (excluded or names_a_secret(value)):
            return "(JSON text)"
        return _beginning(value) + "..." * (len(value) > _LONGEST_TEXT)
    if not isinstance(value, dict | list):
        return value
    if not depth:
        return "..."
    if isinstance(value, list):
        items = [_shortened(item, excluded, depth - 1) for item in value[:_LONGEST_LIST]]
        return items + ["..."] * (len(value) > _LONGEST_LIST)
    if fold(str(value.get("key"))) in excluded:
        return "(excluded)"
    if is_secret_name(str(value.get("key"))):
        return _HIDDEN
    filled = [(key, item) for key, item in value.items() if item is not None and item != ""]
    return {
        _beginning(key): "(excluded)"
        if fold(key) in excluded
        else _HIDDEN
        if is_secret_name(key) and type(item) is not bool
        else _shortened(item, excluded, depth - 1)
        for key, item in filled[:_MOST_KEYS]
    }
