"""Warnings about what Amplitude accepts, and then ignores or counts wrongly."""

import re
from collections import Counter
from functools import lru_cache
from itertools import compress
from typing import Any

from transforms.core import fields, jsontext
from transforms.core.event_table import EventTable
from transforms.core.names import fold, show
from transforms.core.tally import Tally, busiest
from transforms.events.settings import EventSettings

_BOT = re.compile(
    r"(?<!cu)bot\b|crawl|spider|slurp|headless|phantomjs|lighthouse|preview|scrap|monitor|https?://",
    re.IGNORECASE,
)
_BESIDE_PLATFORM = ("os_name", "os_version", "device_brand", "device_manufacturer", "device_model")
_EPOCH_SECONDS = range(10**8, 10**11)
_MANY_UPDATES = 100
_USERS_FOLLOWED = 200_000
_APPENDING = frozenset({"$append", "$prepend"})


class Traps:
    def __init__(self, settings: EventSettings) -> None:
        self._settings = settings
        self._updates: Counter[str] = Counter()
        self._told: set[str] = set()

    def look(self, table: EventTable, tally: Tally) -> None:
        for check in (self._prices, self._sessions, self._agents, self._platforms, self._groups):
            check(table, tally)
        self._ids_among_properties(table, tally)
        skips, types = table.column(fields.SKIP_SYNC), table.column("event_type")
        if any(skips) and fields.IDENTIFY in types:
            _warn(
                tally,
                "identify_skips_sync",
                [k for k in compress(types, skips) if k == fields.IDENTIFY],
            )
        if table.shape_of("user_properties"):
            self._count_updates(table, tally)
            self.look_at_profiles(table, tally)

    def look_at_profiles(self, table: EventTable, tally: Tally) -> None:
        if not any(
            name[:1] == "$" or kind is list for name, kind in table.shape_of("user_properties")
        ):
            return
        for profile in filter(None, table.column("user_properties")):
            tally.appending += not _APPENDING.isdisjoint(profile)
            for name, value in profile.items():
                if name.startswith("$") and name not in fields.OPERATORS and type(value) is dict:
                    tally.warn("bad_operator", show(name))
                for key, item in (
                    value.items()
                    if name in fields.OPERATORS and type(value) is dict
                    else [(name, value)]
                ):
                    if name == "$add" and type(item) not in (int, float):
                        tally.warn("bad_operator", f"$add of {key} is {show(item)}")
                    elif (
                        type(item) is list
                        and len(jsontext.dumps(item).decode()) > fields.SHORT_TEXT_CHARACTERS
                    ):
                        tally.warn("long_array", show(key))

    def _prices(self, table: EventTable, tally: Tally) -> None:
        if self._settings.mapping.kind == "automatic" and "price" in table.columns:
            _warn(
                tally,
                "price_by_name",
                list(compress(table.column("event_type"), table.column("price"))),
            )

    def _sessions(self, table: EventTable, tally: Tally) -> None:
        sessions = list(filter(None, table.columns.get("session_id", ())))
        if sessions and min(sessions) < _EPOCH_SECONDS.stop:
            _warn(
                tally, "session_id_in_seconds", [one for one in sessions if one in _EPOCH_SECONDS]
            )

    def _agents(self, table: EventTable, tally: Tally) -> None:
        for agent, count in Counter(filter(None, table.columns.get("user_agent", ()))).items():
            if not _is_browser(agent):
                tally.warn("not_a_browser", show(agent), count)

    def _platforms(self, table: EventTable, tally: Tally) -> None:
        if "platform" not in table.columns:
            return
        names = (*_BESIDE_PLATFORM, "user_agent", fields.SKIP_SYNC)
        others = [table.columns[name] for name in names if name in table.columns]
        if not any(map(all, others)):
            rows = zip(table.columns["platform"], *others, strict=True)
            _warn(tally, "lone_platform", [row[0] for row in rows if row[0] and not any(row[1:])])

    def _groups(self, table: EventTable, tally: Tally) -> None:
        types = compress(table.column("event_type"), table.columns.get("group_properties", ()))
        _warn(
            tally,
            "ignored_group_properties",
            [one for one in types if one != fields.GROUP_IDENTIFY],
        )

    def _ids_among_properties(self, table: EventTable, tally: Tally) -> None:
        for block in ("event_properties", "user_properties"):
            objects = table.columns.get(block, [])
            for name in {name for name, _ in table.shape_of(block)}:
                if fold(name) == "insertid":
                    _warn(
                        tally,
                        "insert_id_as_property",
                        [f"{block}.{name}" for one in objects if one and name in one],
                    )

    def _count_updates(self, table: EventTable, tally: Tally) -> None:
        """Only users with many reach the tally, which must stay small."""
        users, devices, profiles, skips = map(
            table.column, (*fields.ID_FIELDS, "user_properties", fields.SKIP_SYNC)
        )
        if not all(users):
            users = [user or device for user, device in zip(users, devices, strict=True)]
        if any(skips):
            profiles = [one and not skip for one, skip in zip(profiles, skips, strict=True)]
        names, updates = list(compress(users, profiles)), self._updates
        updates.update(names)
        if max(map(updates.__getitem__, names), default=0) > _MANY_UPDATES:
            for name in set(names):
                if updates[name] > _MANY_UPDATES:
                    # What is left keeps the user among those with many.
                    tally.property_updates[name] += updates[name] - _MANY_UPDATES * (
                        name in self._told
                    )
                    updates[name] = _MANY_UPDATES
                    self._told.add(name)
        if len(updates) > _USERS_FOLLOWED:
            self._updates = busiest(updates, _USERS_FOLLOWED // 10)
            self._told &= self._updates.keys()


@lru_cache(maxsize=10_000)
def _is_browser(agent: str) -> bool:
    return agent.startswith(("Mozilla/", "Opera/")) and not _BOT.search(agent)


def _warn(tally: Tally, kind: str, examples: list[Any]) -> None:
    if examples:
        tally.warn(kind, show(examples[0]), len(examples))
