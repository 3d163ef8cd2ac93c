"""Amplitude's APIs: Batch and HTTP V2, which differ only in their limits, and Group Identify."""

import contextlib
import re
from itertools import chain
from typing import Any
from urllib.parse import urlencode

import numpy as np

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.core.columns.texts import Texts
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.destinations.destination import (
    ENVELOPE_BYTES,
    Destination,
    Diagnosis,
    EventRules,
    Ids,
    Limits,
    Next,
    Payload,
    Refusal,
    Reply,
    Secret,
    common_diagnosis,
    rejection,
    short_count,
    valid_indexes,
)

MOST_PROPERTIES = 1_024
"""The most properties in one Group Identify request, over all of its groups."""
# A form may spell each byte with three.
_MOST_BYTES = 1_000_000 // 3
_ACCOUNTS_ADVICE = (
    "Check the API key and --server_zone, and that the project has the Accounts add-on."
)


class GroupIdentify(Destination):
    service = "amplitude"
    key_variables = ("AMPLITUDE_API_KEY",)

    def bodies_of(self, table: EventTable, scope: Scope) -> Texts:
        return scope.each(_identification, table["groups"], table["group_properties"]).json()

    def most_in_a_request(self, events: Events) -> int:
        items = map(jsontext.loads_object, texts.to_list(events.table["body"]))
        return max(1, MOST_PROPERTIES // max(1, *map(_count_properties, items)))

    def payload(self, events: Events, key: Secret, now: float) -> Payload:
        items = b"".join([b"[", *events.bodies(b","), b"]"])
        body = urlencode({"api_key": key.value, "identification": items}).encode()
        return Payload([body], {"Content-Type": "application/x-www-form-urlencoded"})

    def diagnose(self, events: Events, reply: Reply, key: Secret) -> Diagnosis:
        said, body = key.quote(reply.text), jsontext.loads_object(reply.body)
        if reply.is_2xx and (said.strip('"').lower() == "success" or body.get("code") == 200):
            return Diagnosis(Next.DELIVERED, status=reply.status)
        if reply.status == 400 and "api key" in said.lower().replace("_", " "):
            return Diagnosis(Next.STOP, f"Amplitude refused the API key. {_ACCOUNTS_ADVICE}")
        return common_diagnosis(
            reply, said, _ACCOUNTS_ADVICE, is_own=bool(said) and "<html" not in said.lower()
        )


def _identification(groups: Row, properties: Row | None) -> Row:
    [(kind, value)] = groups.items()
    item = {"group_type": kind, "group_value": value, "group_properties": properties or {}}
    if (count := _count_properties(item)) > MOST_PROPERTIES:
        raise Refused(
            "event_too_large",
            f"The group has {count:,} properties, and Amplitude takes {MOST_PROPERTIES:,} at "
            "most. Exclude some.",
        )
    return item


def _count_properties(item: Row) -> int:
    properties = item.get("group_properties")
    operands = properties.values() if isinstance(properties, dict) else ()
    return sum(len(one) if isinstance(one, dict) else 1 for one in operands)


GROUP_API = GroupIdentify(
    limits=Limits(
        max_events=1_024, max_bytes=_MOST_BYTES, max_event_bytes=_MOST_BYTES - ENVELOPE_BYTES
    )
)


HOSTS = {"us": "https://api2.amplitude.com", "eu": "https://api.eu.amplitude.com"}

_KEY_ADVICE = (
    "Check that it is the project's API key, and that --server_zone (us or eu) is the project's "
    "zone: the wrong zone gives the same reply."
)
_SILENCED = Refusal(
    "silenced", "Amplitude has silenced this device. Ask its support to lift that, and replay."
)


_RESERVED = (
    "Start Session",
    "End Session",
    "Revenue",
    "Revenue (Verified)",
    "Revenue (Unverified)",
    "Merged User",
)


class Amplitude(Destination):
    service = "amplitude"
    key_variables = ("AMPLITUDE_API_KEY",)
    rules = EventRules(
        checks_ids=True,
        checks_currency=True,
        keeps_profiles=True,
        reserved_event_types=frozenset(f"[Amplitude] {name}" for name in _RESERVED),
        plan_keys=("branch", "source", "version", "versionId"),
        hourly_property_updates=1_800,
        max_depth=40,
        max_group_types=5,
        max_groups=10,
        indexed_names=(
            ("event_type", 2_000),
            ("event_properties", 2_000),
            ("user_properties", 1_000),
        ),
        exported_bytes=4_000_000_000,
        is_billed=True,
        untracked_types=("[Experiment] Exposure", "[Experiment] Assignment"),
    )

    def bodies_of(self, table: EventTable, scope: Scope) -> Texts:
        return table.whole_text()

    def payload(self, events: Events, key: Secret, now: float) -> Payload:
        opening = b'{"api_key":%b,"options":{"min_id_length":%d},"events":[' % (
            jsontext.dumps(key.value),
            self.min_id_length,
        )
        parts = chain([opening], events.bodies(b","), [b"]}"])
        return Payload(parts, {"Content-Type": "application/json"}, may_gzip=True)

    def revenue_of(self, event: Row) -> tuple[str, float]:
        properties = event.get("event_properties", {})
        price, quantity, revenue, currency = (
            event.get(name, properties.get(f"${name}"))
            for name in ("price", "quantity", "revenue", "currency")
        )
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            count = 1 if quantity is None else float(quantity)
            return str(currency or ""), float(revenue) if price is None else float(price) * count
        return "", 0

    def for_groups(self) -> Destination:
        return GROUP_API

    def groups_endpoint(self, endpoint: str) -> str:
        return re.sub(r"(/2/httpapi|(?<!/)/[^/]+)?/*$", "/groupidentify", endpoint, count=1)

    def diagnose(self, events: Events, reply: Reply, key: Secret) -> Diagnosis:
        body = jsontext.loads_object(reply.body)
        count = body.get("events_ingested")
        if reply.is_2xx and type(count) is int and 0 <= count <= len(events):
            if count == len(events):
                return Diagnosis(Next.DELIVERED, status=reply.status)
            return short_count(reply, f"with events_ingested: {count}")
        is_own = isinstance(body.get("error"), str) and not reply.is_2xx
        said = key.quote(body["error"] if is_own else reply.text)
        if reply.status in (400, 429):
            if "invalid api key" in said.lower():
                return Diagnosis(
                    Next.STOP, f"Amplitude refused the API key. {_KEY_ADVICE}", is_about_key=True
                )
            if singled_out := self._singled_out(events, body, f"HTTP {reply.status} {said}", key):
                return singled_out
            if body.get("missing_field") or "invalid request path" in said.lower():
                detail = key.quote(body.get("missing_field") or "")
                message = f"Amplitude refused the request itself: {said} {detail}".strip()
                return Diagnosis(
                    Next.STOP,
                    f"{message}. Check --endpoint and --destination.",
                    status=reply.status,
                    is_own=True,
                    may_be_encoding=bool(detail),
                )
        return common_diagnosis(reply, said, _KEY_ADVICE, is_own)

    def _singled_out(
        self, events: Events, body: dict[str, Any], said: str, key: Secret
    ) -> Diagnosis | None:
        """The diagnosis, if the reply blames some of these events or their ids."""
        refused = {
            index: rejection(key.quote(f"{said} ({name}: {field})"))
            for name, by_field in body.items()
            if name.startswith("events_") and isinstance(by_field, dict)
            for field, indexes in by_field.items()
            for index in valid_indexes(indexes, len(events))
        }
        refused |= dict.fromkeys(valid_indexes(body.get("silenced_events"), len(events)), _SILENCED)
        silenced = _present(events, body.get("silenced_devices"), None)
        refused |= dict.fromkeys(np.flatnonzero(silenced.covers(events)).tolist(), _SILENCED)
        over_quota = _present(
            events, body.get("exceeded_daily_quota_devices"), body.get("exceeded_daily_quota_users")
        )
        throttled = _present(events, body.get("throttled_devices"), body.get("throttled_users"))
        at = np.array(valid_indexes(body.get("throttled_events"), len(events)), np.intp)
        indexed = events.take(at)
        unnamed = indexed.only(~throttled.covers(indexed) & ~over_quota.covers(indexed))
        throttled = Ids(throttled.devices.union(unnamed.names("key")), throttled.users)
        if not (refused or throttled or over_quota):
            return None
        rate: Any = body.get("eps_threshold")
        return Diagnosis(
            Next.RESEND,
            said,
            refused=refused,
            throttled=throttled,
            over_quota=over_quota,
            id_rate=rate if throttled and type(rate) in (int, float) and rate > 0 else None,
        )


def _present(events: Events, devices: object, users: object) -> Ids:
    """Keep those of the ids that a reply names which these events really have."""

    def named(given: object) -> frozenset[str]:
        return frozenset(map(str, given)) if isinstance(given, dict | list) else frozenset()

    return Ids(
        named(devices) & set(events.names("key")),
        named(users) & set(events.names("user")),
    )


BATCH = Amplitude(
    limits=Limits(
        max_events=2_000,
        max_bytes=20_000_000,
        max_event_bytes=20_000_000 - ENVELOPE_BYTES,
        id_rate=1_000,
        project_rate=100_000,
        daily_quota=500_000,
    ),
    urls={zone: f"{host}/batch" for zone, host in HOSTS.items()},
)
HTTP_V2 = Amplitude(
    limits=Limits(
        max_events=1_999,
        max_bytes=1_000_000,
        max_event_bytes=1_000_000 - ENVELOPE_BYTES,
        id_rate=30,
        project_rate=50_000,
    ),
    urls={zone: f"{host}/2/httpapi" for zone, host in HOSTS.items()},
)
