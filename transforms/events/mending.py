"""Changes to valid events, so that Amplitude makes of them what the input means.

They are made once an event has its insert_id. So none of them makes a row that was sent look new,
whether it depends on a flag, on the release or on today's date.
"""

import re
from functools import lru_cache

import numpy as np

from transforms.core import fields
from transforms.core.arrays import Flags, flags_at, places_in
from transforms.core.columns.built import numbers, objects_or_nulls
from transforms.core.columns.column import Column, Entries, choose, constant
from transforms.core.columns.kinds import NULL, OBJECT
from transforms.core.columns.scope import Scope
from transforms.core.doubts import Doubt
from transforms.core.event_table import EventTable
from transforms.core.names import fold, show
from transforms.core.upload_hours import DAY_MS
from transforms.events.settings import EventSettings
from transforms.events.validation.properties import move_to_properties
from transforms.events.values.times import FEWEST_OF_UNIT

_OLD_MS = 2 * DAY_MS
_NO_SESSION = -1
_LONGEST_SESSION_MS = 7 * DAY_MS
_CLOCK_DRIFT_MS = 3_600_000
"""A session's start is often by the device's clock, and its event's time by a server's."""
_BOT = re.compile(
    r"(?<!cu)bot\b|crawl|spider|slurp|headless|phantomjs|lighthouse|preview|scrap|monitor|https?://",
    re.IGNORECASE,
)


def mend(table: EventTable, scope: Scope, settings: EventSettings) -> None:
    """The scope leaves out the events that have nothing left to do."""
    if table.has_own_time and settings.price_as_property:
        has_price = table["price"].is_present()
        move_to_properties(table, scope, has_price, "price", "quantity")
    if table.has_own_time and settings.skip_user_properties_sync:
        _skip_sync(table, np.ones(len(table), bool))
    if table.has_own_time and settings.destination.rules.keeps_profiles:
        _mend_sessions(table, scope)
        _mend_products(table, scope)
        _mend_user_agents(table, scope)
    if settings.excluded:
        _exclude(table, settings.excluded)
    if table.has_own_time and settings.destination.rules.keeps_profiles:
        _protect_profiles(table, scope, settings)


def count_for(scope: Scope, kind: str, examples: Column, applies: Flags) -> None:
    """Counts the events that something applies to, with the first one's value as an example."""
    if len(at := places_in(applies)):
        scope.warn.count(kind, show(*examples.take(at[:1]).to_list()), len(at))


def have_profile_fields(table: EventTable) -> Flags:
    found = np.zeros(len(table), bool)
    for name in fields.KEPT_IN_PROFILE.intersection(table.columns):
        found |= table[name].is_present()
    return found


def _mend_sessions(table: EventTable, scope: Scope) -> None:
    """Amplitude takes a session_id for its start in milliseconds. Its size tells its unit."""
    if "session_id" not in table.columns:
        return
    given, ticks = table["session_id"], table["session_id"].integers()
    unit = np.digitize(ticks, FEWEST_OF_UNIT)
    starts = np.choose(
        unit, [ticks.clip(0, FEWEST_OF_UNIT[0]) * 1000, ticks, ticks // 10**3, ticks // 10**6]
    )
    ages = table["time"].integers() - starts
    is_start = (ages >= -_CLOCK_DRIFT_MS) & (ages <= _LONGEST_SESSION_MS)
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
    """A bot keeps its name, so that a project which blocks bots can."""
    agents = table["user_agent"]
    clients = agents.map(_client_of)
    count_for(scope, "bot", agents, clients.is_among("bot"))
    count_for(scope, "not_a_browser", agents, is_app := clients.is_among("app"))
    move_to_properties(table, scope, is_app, "user_agent")


@lru_cache(maxsize=10_000)
def _client_of(agent: str | None) -> str | None:
    if agent is None:
        return None
    return (
        "bot" if _BOT.search(agent) else "browser" if agent.startswith(fields.BROWSERS) else "app"
    )


def _exclude(table: EventTable, excluded: frozenset[str]) -> None:
    def kept(entries: Entries) -> Entries:
        return entries.only(entries.keys.test(lambda key: fold(key) not in excluded))

    for block in fields.PROPERTY_BLOCKS:
        rows, keys, values = kept(table[block].entries())
        if (is_operator := keys.is_among(*fields.OPERATORS) & values.are(OBJECT)).any():
            operands = objects_or_nulls(kept(values.where(is_operator).entries()), len(values))
            values = choose(is_operator, operands, values)
        table[block] = objects_or_nulls(Entries(rows, keys, values).without(NULL), len(table))


def _protect_profiles(table: EventTable, scope: Scope, settings: EventSettings) -> None:
    """Amplitude puts what an event says of its user into today's profile, however old it is."""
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


def _overwrite(properties: Column) -> Flags:
    """Whether each would replace a value, which `$setOnce` never does."""
    rows, keys, _ = properties.entries()
    return flags_at(rows[~keys.is_among("$setOnce")], len(properties))


def _skip_sync(table: EventTable, skips: Flags) -> None:
    """An event's own flag wins."""
    flags = constant(True, len(table)).where(skips)
    table[fields.SKIP_SYNC] = table[fields.SKIP_SYNC].otherwise(flags)
