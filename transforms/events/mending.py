"""What Amplitude would accept of a valid event, and then ignore or count wrongly.

`mend` changes the event where one change is plainly right, and `look_for_traps` raises a doubt or a
note where none is. Both come after the event has its insert_id. So no mend makes a row that was
sent look new, whether it depends on a flag, on the release or on today's date.
"""

import re
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, mask_at
from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.columns.builders import numbers, objects_or_nulls
from ampfill.transforms.core.columns.canonical import DOUBTFUL
from ampfill.transforms.core.columns.column import Column, choose, concat_entries, constant
from ampfill.transforms.core.columns.kinds import NULL
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.doubts import REWRITTEN_ROWS, UPDATED_TABLE, Doubt
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.names import NamePatterns, fold, show
from ampfill.transforms.events.properties import (
    Properties,
    move_to_properties,
    selected,
    with_operands,
)
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.events.values.times import FEWEST_OF_UNIT

_OLD_MS = 2 * DAY_MS
_NO_SESSION = -1
_LONGEST_SESSION_MS = 7 * DAY_MS
_CLOCK_DRIFT_MS = 3_600_000
"""How long after its event a session may start, as the two are often by different clocks."""
_BOT = re.compile(
    r"(?<!cu)bot\b|crawl|spider|slurp|headless|phantomjs|lighthouse|preview|scrap|monitor|https?://",
    re.IGNORECASE,
)


def mend(table: EventTable, scope: Scope, settings: EventSettings) -> None:
    """Mend valid events. The scope leaves out those that then have nothing left to do."""
    if table.has_own_time:
        mend_fields(table, scope, settings)
    if table.has_own_time and settings.skip_user_properties_sync:
        _skip_sync(table, np.ones(len(table), bool))
    if settings.excluded:
        _exclude(table, settings.excluded)
    if table.has_own_time and settings.destination.rules.keeps_profiles:
        _protect_profiles(table, scope, settings)
        _without_operators(table, scope)


def mend_fields(table: EventTable, scope: Scope, settings: EventSettings) -> None:
    """Correct the fields that Amplitude would misread, or make properties of them."""
    if settings.price_as_property:
        move_to_properties(table, scope, table["price"].is_present(), "price", "quantity")
    if settings.destination.rules.keeps_profiles:
        _mend_sessions(table, scope)
        _mend_products(table, scope)
        _mend_user_agents(table, scope)


def count_for(scope: Scope, kind: str, examples: Column, applies: Mask) -> None:
    """Count the events that something applies to, with the first one's value as an example."""
    if len(at := indexes_of(applies)):
        scope.warn.count(kind, show(*examples.take(at[:1]).to_list()), len(at))


def have_profile_fields(table: EventTable) -> Mask:
    found = np.zeros(len(table), bool)
    for name in fields.KEPT_IN_PROFILE.intersection(table.columns):
        found |= table[name].is_present()
    return found


def may_be_starts(sessions: Indexes, times: Indexes) -> Mask:
    ages = times - sessions
    return (ages >= -_CLOCK_DRIFT_MS) & (ages <= _LONGEST_SESSION_MS)


def _mend_sessions(table: EventTable, scope: Scope) -> None:
    """Make each session_id a start in milliseconds, as Amplitude expects.

    Its size tells its unit.
    """
    if "session_id" not in table.columns:
        return
    given, ticks = table["session_id"], table["session_id"].integers()
    unit = np.digitize(ticks, FEWEST_OF_UNIT)
    starts = np.choose(
        unit, [ticks.clip(0, FEWEST_OF_UNIT[0]) * 1000, ticks, ticks // 10**3, ticks // 10**6]
    )
    is_start = may_be_starts(starts, table["time"].integers())
    is_other = given.is_present() & ~is_start & (ticks != _NO_SESSION)
    is_scaled = given.is_present() & is_start & (starts != ticks)
    count_for(scope, "session_id_not_a_time", given, is_other)
    count_for(scope, "session_id_unit", given, is_scaled)
    if is_scaled.any():
        table["session_id"] = choose(is_scaled, numbers(starts), given)
    move_to_properties(table, scope, is_other, "session_id")


def _mend_products(table: EventTable, scope: Scope) -> None:
    products = table["productId"].otherwise(table["revenueType"])
    is_free = products.is_present() & table["price"].are(NULL) & table["revenue"].are(NULL)
    if is_free.any():  # Amplitude books these properties as it does the fields.
        is_free &= ~(
            table["event_properties"].has("$revenue") | table["event_properties"].has("$price")
        )
    count_for(scope, "product_without_revenue", products, is_free)
    move_to_properties(table, scope, is_free, "productId", "revenueType")


def _mend_user_agents(table: EventTable, scope: Scope) -> None:
    """Make an app's user agent a property. A bot keeps its own, so that a project can block it."""
    agents = table["user_agent"]
    count_for(scope, "not_a_browser", agents, is_app := agents.map(_client_of).is_among("app"))
    move_to_properties(table, scope, is_app, "user_agent")


@lru_cache(maxsize=10_000)
def _client_of(agent: str | None) -> str | None:
    if agent is None:
        return None
    return (
        "bot" if _BOT.search(agent) else "browser" if agent.startswith(fields.BROWSERS) else "app"
    )


def _exclude(table: EventTable, excluded: NamePatterns) -> None:
    for block in fields.PROPERTY_BLOCKS:
        kept = selected(table[block].entries(), lambda key: None if key in excluded else key)
        table[block] = objects_or_nulls(kept.without(NULL), len(table))


def _protect_profiles(table: EventTable, scope: Scope, settings: EventSettings) -> None:
    """Keep old events from changing profiles.

    Amplitude puts what an event says of its user into today's profile, however old it is.
    """
    types, is_old = table["event_type"], table["time"].integers() < settings.now - _OLD_MS
    is_identify, is_group = types.is_among(fields.IDENTIFY), types.is_among(fields.GROUP_IDENTIFY)
    sets_user = _overwrite(table["user_properties"]) | (is_identify & table["groups"].is_present())
    sets_group = is_group & _overwrite(table["group_properties"])
    if settings.skip_user_properties_sync is None:
        is_risk = is_old & table[fields.SKIP_SYNC].are(NULL)
        is_risk &= sets_user | sets_group | have_profile_fields(table)
        # Skipping the sync would leave an identify, or --order time, with no purpose.
        asks = is_risk & ((is_identify & sets_user) | sets_group | settings.forces_time_order)
        table.doubt(asks, Doubt("overwrites_profiles"))
        count_for(scope, "old_user_properties", types, is_risk & ~asks)
        _skip_sync(table, is_risk & ~asks)
    if not (is_identify | is_group).any():
        return
    skips = table[fields.SKIP_SYNC].test(bool)
    only_links, is_void = skips & is_identify & sets_user, skips & sets_group & is_old
    count_for(scope, "identify_skips_sync", types, only_links | is_void)
    for name in ("user_properties", "groups"):
        table[name] = table[name].where(~only_links)
    scope.warn.tally.filtered += int(is_void.sum())
    scope.leave_out(is_void)


def _without_operators(table: EventTable, scope: Scope) -> None:
    """Give plain user properties to the events that skip the sync. `$set` wins over `$setOnce`."""
    given = table["user_properties"]
    entries = given.where(table[fields.SKIP_SYNC].test(bool)).entries()
    if (is_operator := entries.keys.is_among(*fields.OPERATORS)).any():
        has_operators = mask_at(entries.rows[is_operator], len(table))
        parts = [entries.only(entries.keys.is_among(name)) for name in ("$setOnce", "$set")]
        plain = objects_or_nulls(concat_entries(list(map(with_operands, parts))), len(table))
        count_for(scope, "plain_user_properties", table["event_type"], has_operators)
        table["user_properties"] = choose(has_operators, plain, given)


def _overwrite(properties: Column) -> Mask:
    """Mark the events that would replace a profile's value, which `$setOnce` never does."""
    rows, keys, _ = properties.entries()
    return mask_at(rows[~keys.is_among("$setOnce")], len(properties))


def _skip_sync(table: EventTable, skips: Mask) -> None:
    """Set `$skip_user_properties_sync` on these events, unless they have that flag already."""
    flags = constant(True, len(table)).where(skips)
    table[fields.SKIP_SYNC] = table[fields.SKIP_SYNC].otherwise(flags)


def clear_new_rows(table: EventTable, settings: EventSettings) -> None:
    """An event that is newer than all that were sent is not in doubt as a rewritten row."""
    for doubt in [one for one in table.doubts if one.kind == REWRITTEN_ROWS.kind]:
        applies = table.doubts.pop(doubt) & (table["time"].integers() <= settings.newest_sent)
        table.doubt(applies & (UPDATED_TABLE.kind not in settings.accepted), doubt)


def look_for_traps(table: EventTable, blocks: dict[str, Properties], scope: Scope) -> None:
    """Give the table its doubts, and the scope's tally its notes."""
    syncs = ~table[fields.SKIP_SYNC].test(bool)
    entries = table["user_properties"].entries()
    appending = entries.rows[entries.keys.is_among("$append", "$prepend")]
    scope.warn.tally.appending += len(np.unique(appending))
    _look_for_long_texts(table, blocks)
    _look_for_lone_fields(table, scope, syncs)
    if not table.has_own_time:
        return
    types, agents = table["event_type"], table["user_agent"]
    count_for(scope, "bot", agents, agents.map(_client_of).is_among("bot"))
    is_ignored = table["group_properties"].is_present() & ~types.is_among(fields.GROUP_IDENTIFY)
    table.doubt(is_ignored, Doubt("ignored_group_properties"))
    for block in ("event_properties", "user_properties"):
        keys = table[block].entries().keys
        names = keys.take(indexes_of(keys.test(lambda key: fold(key) == "insertid")))
        examples = names.map(f"{block}.{{}}".format)
        count_for(scope, "insert_id_as_property", examples, np.ones(len(names), bool))
    if (is_identify := types.is_among(fields.IDENTIFY)).any():
        links = table["user_id"].is_present() & table["device_id"].is_present()
        sets = table["user_properties"].is_present() | table["groups"].is_present()
        is_empty = is_identify & syncs & ~(links | sets | have_profile_fields(table))
        count_for(scope, "empty_identify", table["user_id"].otherwise(table["device_id"]), is_empty)


def _look_for_lone_fields(table: EventTable, scope: Scope, syncs: Mask) -> None:
    """Amplitude clears those of a user's device or location fields that an update leaves out.

    After an event in another country, the old city would be wrong. But a table of users says
    nothing of the fields that it lacks.
    """
    for names in (fields.DEVICE_FIELDS, fields.LOCATION_FIELDS) if syncs.any() else ():
        given = {name: table[name].is_present() for name in names if name in table.columns}
        counts = sum(given.values())
        is_partial = syncs & (counts > 0) & (counts < len(names))
        if names is fields.DEVICE_FIELDS:  # It fills the others.
            is_partial &= ~table["user_agent"].is_present()
        if table.has_own_time and is_partial.any():
            example = ", ".join(name for name, rows in given.items() if rows[is_partial.argmax()])
            scope.warn.count("lone_field", f"only {example}", int(is_partial.sum()))
        elif unmapped := [name for name in names if name not in table.mapped_fields]:
            table.doubt(is_partial, Doubt("clears_fields", f"it clears {', '.join(unmapped)}"))


def _look_for_long_texts(table: EventTable, blocks: dict[str, Properties]) -> None:
    for name in table.columns.keys() & {*fields.TEXT_FIELDS, *fields.ALL_IDS}:
        table.doubt(_are_cut(table[name], _has_long_text), Doubt("long_string", name))
    for block, ((rows, _, values), names, codes) in blocks.items():
        is_cut = _are_cut(values, _is_long if block == "user_properties" else _has_long_text)
        for code in np.unique(codes[is_cut]).tolist():
            applies = mask_at(rows[is_cut & (codes == code)], len(table))
            table.doubt(applies, Doubt("long_string", names[code]))


def _are_cut(values: Column, is_cut: Callable[[object], bool]) -> Mask:
    may_be = values.has_flaw(DOUBTFUL)
    return values.where(may_be).test(is_cut) if may_be.any() else may_be


def _has_long_text(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_long_text, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and len(value) > fields.SHORT_TEXT_CHARACTERS


def _is_long(value: object) -> bool:
    """Whether Amplitude would cut a value. It cuts a user property's array as a whole."""
    return _has_long_text(jsontext.dumps(value).decode() if isinstance(value, list) else value)
