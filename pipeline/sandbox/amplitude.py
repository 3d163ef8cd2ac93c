"""Amplitude's upload and Group Identify APIs, as the sandbox plays them."""

import itertools
import json
import random
import re
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.pipeline.sandbox.store import (
    GROUP_OPERATORS,
    EventStore,
    Json,
    Profiles,
    Response,
    RollingCount,
    parse_json,
)

_TYPES: dict[tuple[type, ...], str] = {
    (str,): """user_id device_id event_type app_version platform os_name os_version device_brand
        device_manufacturer device_model carrier country region city dma language productId
        revenueType currency ip idfa idfv adid android_id insert_id
        android_app_set_id user_agent partner_id library version_name""",
    (int,): "time quantity event_id session_id",
    (int, float): "price revenue location_lat location_lng",
    (dict,): "event_properties user_properties groups group_properties plan",
    (bool,): "$skip_user_properties_sync",
}
_TYPE_OF = {name: types for types, names in _TYPES.items() for name in names.split()}
_RESERVED = re.compile(
    r"\[Amplitude\] ((Start|End) Session|Revenue( \((Unv|V)erified\))?|Merged User)"
)
_INVALID_ID = re.compile(
    r'anonymous|nil|none|null|n/?a|undefined|unknown|""|0{8}(-0{4}){3}-0{12}|\{\}|lmy47d|0|-1',
    re.IGNORECASE,
)


def faults_of(event: Json, min_id_length: int) -> Iterator[tuple[str, str]]:
    """List an event's faults, each as a map of the 400 body and the field to list it under."""
    given = {name: value for name, value in event.items() if value is not None}
    if not given.get("event_type"):
        yield "events_with_missing_fields", "event_type"
    if "user_id" not in given and "device_id" not in given:
        yield "events_with_missing_fields", "user_id"
    for name, value in given.items():
        if type(value) not in _TYPE_OF.get(name, (type(value),)) or not _is_allowed(name, value):
            yield "events_with_invalid_fields", name
        elif name in ("user_id", "device_id") and len(value) < min_id_length:
            yield "events_with_invalid_id_lengths", name


def _is_allowed(name: str, value: Any) -> bool:
    if name in ("user_id", "device_id"):
        return not _INVALID_ID.fullmatch(value)
    if name == "currency":
        return bool(re.fullmatch("[A-Z]{3}", value))
    if name == "event_type":
        return not _RESERVED.fullmatch(value)
    if name == "plan":
        return set(value) <= {"branch", "source", "version", "versionId"}
    return _layers(value) <= 40


def _layers(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_layers, value.values() if isinstance(value, dict) else value), default=0)


class Api(NamedTuple):
    most_events: int
    most_bytes: int
    events_per_second: int


APIS = {"/batch": Api(2000, 20 * 10**6, 1000), "/2/httpapi": Api(1999, 10**6, 30)}
_ID_FIELDS = {"devices": "device_id", "users": "user_id"}


class Project:
    def __init__(self, settings: SandboxSettings, store: EventStore, key: str | None) -> None:
        self._settings = settings
        self._store = store
        self._key = key
        self._random = random.Random(settings.seed)
        self._recent = {kind: RollingCount() for kind in (*_ID_FIELDS, "project")}
        self._daily = {kind: RollingCount() for kind in _ID_FIELDS}

    def upload(self, api: Api, body: bytes, now: float) -> Response:
        if len(body) > min(api.most_bytes, self._settings.max_bytes or api.most_bytes):
            return error(413, "Payload too large")
        try:
            request = parse_json(body)
        except ValueError:
            return error(400, "Invalid JSON request body" if body else "Missing request body")
        for name in ("api_key", "events"):
            if not isinstance(request, dict) or not request.get(name):
                return error(400, "Request missing required field", missing_field=name)
        if self._key not in (None, request["api_key"]):
            return error(400, f"Invalid API key: {request['api_key']}")
        events = request["events"]
        if not isinstance(events, list) or not all(isinstance(event, dict) for event in events):
            return error(400, "Invalid event JSON")
        if len(events) > api.most_events:
            return error(413, "Payload too large")
        refusal = self._invalid(events, request.get("options")) or self._throttled(events, api, now)
        if refusal:
            return refusal
        if drop := self._settings.drop:
            events = [one for one in events if drop not in json.dumps(one, ensure_ascii=False)]
        self._ingest(events, now)
        receipt = {"events_ingested": len(events), "payload_size_bytes": len(body)}
        return Response(200, {"code": 200, **receipt, "server_upload_time": int(now * 1000)})

    def _invalid(self, events: list[Json], options: Any) -> Response | None:
        settings = self._settings
        shortest = options.get("min_id_length") if isinstance(options, dict) else None
        maps: dict[str, Any] = {}
        for index, event in enumerate(events):
            faults = list(faults_of(event, shortest if isinstance(shortest, int) else 5))
            if settings.reject and settings.reject in json.dumps(event, ensure_ascii=False):
                faults.append(("events_with_invalid_fields", "event_properties"))
            for kind, name in faults:
                maps.setdefault(kind, {}).setdefault(name, []).append(index)
            if faults and settings.first_error_only:
                break
        if "events_with_missing_fields" in maps:
            return error(400, "Request missing required field", **maps)
        if maps:
            return error(400, "Invalid field values on some events", **maps)
        silenced = [i for i, e in enumerate(events) if e.get("device_id", "") == settings.silence]
        if silenced:
            named = {"silenced_devices": [settings.silence], "silenced_events": silenced}
            return error(400, "Events silenced for device_id", **named)
        return None

    def _throttled(self, events: list[Json], api: Api, now: float) -> Response | None:
        settings, window = self._settings, self._settings.throttle_window
        threshold = settings.eps_threshold or api.events_per_second
        body: Json = {}
        indexes: set[int] = set()
        for kind, field in _ID_FIELDS.items():
            names = _names(events, field)
            fast = self._recent[kind].over(names, threshold * window, window, now)
            spent = self._daily[kind].over(names, settings.daily_quota, 24 * 3600, now)
            body[f"throttled_{kind}"] = {name: int(count / window) for name, count in fast.items()}
            body[f"exceeded_daily_quota_{kind}"] = spent
            named = fast.keys() | spent.keys()
            indexes.update(index for index, event in enumerate(events) if event.get(field) in named)
        if indexes:
            body |= {"eps_threshold": threshold, "throttled_events": sorted(indexes)}
            return error(429, "Too many requests for some devices and users", **body)
        rate = settings.project_rate
        if rate and self._recent["project"].over([""] * len(events), rate * window, window, now):
            return error(429, "Too many requests")
        return None

    def _is_lost(self, event: Json) -> bool:
        settings = self._settings
        is_bot = not (event.get("user_agent") or "Mozilla/").startswith("Mozilla/")
        return bool(
            (settings.swallow and settings.swallow in json.dumps(event, ensure_ascii=False))
            or (settings.swallow_rate and self._random.random() < settings.swallow_rate)
            or event["event_type"] == settings.block_event_type
            or (settings.block_bots and is_bot)
        )

    def _ingest(self, events: list[Json], now: float) -> None:
        self._recent["project"].add([""] * len(events), now)
        for kind, field in _ID_FIELDS.items():
            self._recent[kind].add(_names(events, field), now)
            self._daily[kind].add(_names(events, field), now)
        for event in itertools.filterfalse(self._is_lost, events):
            device = event.get("device_id") or ("hashed", event["user_id"])
            identities: list[Hashable] = []
            if event.get("insert_id") is not None:
                identities.append((device, event["insert_id"]))
            if event.get("event_id") is not None:
                identities.append((device, event.get("time"), event["event_id"]))
            if self._store.ingest(event, identities if self._settings.deduplicate else [], now):
                self._store.profiles.take_event(event)


def error(status: int, message: str, **details: Any) -> Response:
    return Response(status, {"code": status, "error": message, **details})


def _names(events: list[Json], field: str) -> list[str]:
    return [event[field] for event in events if event.get(field)]


GROUP_IDENTIFY_PATH = "/groupidentify"


def upload_groups(
    body: bytes, key: str | None, settings: SandboxSettings, profiles: Profiles
) -> Response:
    if len(body) > min(10**6, settings.max_bytes or 10**6):
        return Response(413, "payload_too_large")
    form = {name: values[0] for name, values in parse_qs(body.decode(errors="replace")).items()}
    if "api_key" not in form or key not in (None, form["api_key"]):
        return Response(400, "invalid_api_key")
    try:
        given = parse_json(form.get("identification", "").encode())
    except ValueError:
        return Response(400, "invalid_identification_json")
    items = given if isinstance(given, list) else [given]
    if not items:
        return Response(400, "missing_identification")
    is_rejected = settings.reject and settings.reject in json.dumps(items, ensure_ascii=False)
    if is_rejected or not all(map(_is_valid, items)):
        return Response(400, "invalid_identification")
    if max(len(items), sum(map(_count_properties, items))) > 1024:
        return Response(400, "too_many_group_identifies_or_properties")
    for item in items:
        changes = item.get("group_properties", {})
        profiles.update_group(item["group_type"], item["group_value"], changes)
    return Response(200, "success")


def _is_valid(item: Any) -> bool:
    if not isinstance(item, dict) or not isinstance(item.get("group_properties", {}), dict):
        return False
    names = [item.get("group_type"), item.get("group_value")]
    properties = item.get("group_properties", {})
    has_operators = any(name.startswith("$") for name in properties)
    return all(isinstance(name, str) and name for name in names) and not (
        has_operators
        and any(k not in GROUP_OPERATORS or not isinstance(v, dict) for k, v in properties.items())
    )


def _count_properties(item: dict[str, Any]) -> int:
    properties = item.get("group_properties", {}).items()
    return sum(len(value) if name in GROUP_OPERATORS else 1 for name, value in properties)
