"""Amplitude's Batch and HTTP V2 endpoints."""

import itertools
import json
import random
from collections.abc import Hashable
from typing import Any, NamedTuple

from pipeline.sandbox.event_rules import faults_of
from pipeline.sandbox.settings import SandboxSettings
from pipeline.sandbox.store import Json, Response, RollingCount, Store, parse_json


class Api(NamedTuple):
    most_events: int
    most_bytes: int
    events_per_second: int


APIS = {"/batch": Api(2000, 20 * 10**6, 1000), "/2/httpapi": Api(1999, 10**6, 30)}
_ID_FIELDS = {"devices": "device_id", "users": "user_id"}


class Project:
    def __init__(self, settings: SandboxSettings, store: Store, key: str | None) -> None:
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
