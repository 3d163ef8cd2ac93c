"""Amplitude's Group Identify endpoint."""

import json
from typing import Any
from urllib.parse import parse_qs

from pipeline.sandbox.profiles import GROUP_OPERATORS, Profiles
from pipeline.sandbox.settings import SandboxSettings
from pipeline.sandbox.store import Response, parse_json

PATH = "/groupidentify"


def upload(body: bytes, key: str | None, settings: SandboxSettings, profiles: Profiles) -> Response:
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
