"""Telling what a Segment or RudderStack row is: a message or a table's row, and of which type."""

import re

import numpy as np

from ampfill.transforms.core.arrays import Mask, mask_at
from ampfill.transforms.core.columns.column import Column, constant
from ampfill.transforms.core.doubts import Doubt
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.events import Hint
from ampfill.transforms.events.mapping.presets.preset import Draft
from ampfill.transforms.events.mapping.source import Source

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
    """Whether rows are spec messages, and not a table's, in which `type` may be any property."""
    has = source.has
    return has("type") and (has("messageId", "properties", "traits") or not has("id"))


def message_types(draft: Draft) -> Column:
    given = draft.options["type"]
    return constant(given, len(draft.source)) if given else draft.source.once(_found_types)


def are_of_type(draft: Draft, *types: str) -> Mask:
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


_IN_BOTH = (
    r"context(?!ual).*|(received|sent|loaded)at|(original)?timestamp|uuid(ts)?|integrations.*"
    r"|writekey|rudderid|(anonymous|user|message)?id|event(text)?|properties|traits"
)
_IN_TABLES = re.compile(_IN_BOTH)
_IN_MESSAGES = re.compile(
    _IN_BOTH + r"|type|name|channel|version|replay|requestip|(project|group|previous|session)id"
)
_OF_RUDDERSTACK = ("rudderId", "context_request_ip", "context_passed_ip")
CHANNELS = ("web", "mobile", "server", "sources")


def holds_profiles(source: Source) -> bool:
    """Whether rows are from `users` or `accounts`, which have the latest traits and no events."""
    if is_message(source) or source.has("event") or not source.has("id"):
        return False
    if _is_named(source, "users|accounts"):
        return not (source.has("anonymous_id") and source.has("user_id"))
    return source.has("received_at", "uuid_ts") and not source.has("anonymous_id", "user_id")


def _is_named(source: Source, names: str) -> bool:
    """Whether the rows' file, or the folder that it is in, has one of these names."""
    end = "/".join(source.shape.source.lower().split("/")[-2:])
    return bool(re.search(rf"(?<![a-z])({names})(?![a-z])", end))


def are_rudderstacks(source: Source) -> Mask:
    libraries = source.value("context.library.name")
    found = libraries.test(lambda name: "rudder" in str(name).lower())
    if is_message(source):  # A table's columns speak for all of its rows, but a message's do not.
        return found | source.take("rudderId", stays_unread=True).is_present()
    return np.asarray(found | source.has(*_OF_RUDDERSTACK))


def note_bare_rows(draft: Draft) -> None:
    """Mark the rows of `tracks`, which repeats every event with its id and no properties."""
    source, event = draft.source, draft.event
    if is_message(source) or not (is_track := are_of_type(draft, "track")).any():
        return
    own = event["event_properties"].entries()
    is_bare = is_track & ~mask_at(own.rows[own.keys.test(draft.is_own)], len(event))
    is_of_all = _is_named(source, "tracks") or len(event["event_type"].distinct()[0]) > 1
    event.hint(is_track & is_of_all, Hint.AMONG_OTHER_TYPES)
    event.hint(is_bare, Hint.NO_PROPERTIES)
    event.doubt(is_bare & is_of_all, Doubt("properties_elsewhere"))


def own_columns(draft: Draft) -> None:
    source, in_table = draft.source, not is_message(draft.source)
    if in_table and source.has("channel"):
        # RudderStack's tables have a column of their own by that name.
        is_its = are_rudderstacks(source) & source.take("channel", stays_unread=True).is_among(
            *CHANNELS
        )
        source.where(is_its).take("channel")
    for block, applies in (
        ("event_properties", are_of_type(draft, "track", "page", "screen")),
        ("user_properties", are_of_type(draft, "identify")),
        ("group_properties", are_of_type(draft, "group") & (draft.event.places == 0)),
    ):
        vendors = _IN_TABLES if in_table else _IN_MESSAGES
        draft.where(applies).add_unread(vendors.fullmatch, block, lower=in_table)
