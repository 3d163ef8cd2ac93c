"""Which type of message each row is."""

import re

from transforms.core.arrays import Flags
from transforms.core.columns.column import Column, constant
from transforms.core.errors import Refused
from transforms.events.mapping.presets.preset import Draft
from transforms.events.mapping.source import Source

_TABLES = {
    "pages": "page",
    "screens": "screen",
    "identifies": "identify",
    "groups": "group",
    "aliases": "alias",
}
_UNCLEAR_TABLE = (
    "This table could be `screens` or `identifies`. Say which in a mapping file that has "
    "`extends: segment` and `preset_options: {type: screen}` or `{type: identify}`."
)


def is_message(source: Source) -> bool:
    """A spec message, and not a table's row in which `type` may be any property."""
    has = source.has
    return has("type") and (has("messageId", "properties", "traits") or not has("id"))


def message_types(draft: Draft) -> Column:
    given = draft.options["type"]
    return constant(given, len(draft.source)) if given else draft.source.once(_found_types)


def are_of_type(draft: Draft, *types: str) -> Flags:
    return message_types(draft).is_among(*types)


def _found_types(source: Source) -> Column:
    if is_message(source):
        return source.take("type").map(lambda kind: str(kind).lower())
    types = constant(_type_of_table(source), len(source))
    source.refuse(~types.is_present(), Refused("missing_field", _UNCLEAR_TABLE))
    return types


def _type_of_table(source: Source) -> str | None:
    if source.has("event", "event_text"):
        return "track"
    named = re.findall(rf"(?<![a-z])({'|'.join(_TABLES)})(?![a-z])", source.shape.source.lower())
    if named:
        return _TABLES[named[-1]]
    for kind, columns in (
        ("alias", ("previous_id",)),
        ("group", ("group_id",)),
        ("page", ("path", "url")),
        ("identify", ("email", "first_name")),
    ):
        if source.has(*columns):
            return kind
    return None if source.has("name") else "identify"
