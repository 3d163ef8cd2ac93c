"""The gateway's batch endpoint."""

import hashlib
import hmac
import json
import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.pipeline.sandbox.store import EventStore, Response, RollingCount, parse_json

PATH = "/v1/batch"
_REQUIRED = {"track": "event", "page": "type", "identify": "type", "group": "groupId"}


class Gateway:
    def __init__(self, settings: SandboxSettings, store: EventStore, key: str | None) -> None:
        self._settings = settings
        self._store = store
        self._key = key
        self._recent = RollingCount()

    def upload(self, headers: Mapping[str, str], body: bytes, now: float) -> Response:
        settings = self._settings
        if not self._is_authentic(headers, body, now):
            return _error(
                401, "unauthorized", f"Invalid credentials: {headers.get('authorization')}"
            )
        if len(body) > min(5 * 10**6, settings.max_bytes or math.inf):
            return _error(400, "payload_too_large", "The batch exceeds the size limit")
        try:
            batch = parse_json(body)["batch"]
        except (ValueError, TypeError, KeyError):
            batch = None
        if not isinstance(batch, list) or not batch:
            return _error(400, "invalid_request", "The body needs a batch array")
        if len(batch) > 500:
            return _error(400, "batch_too_large", "The batch exceeds 500 events")
        rate, window, counted = settings.project_rate, settings.throttle_window, [""] * len(batch)
        if rate and self._recent.over(counted, rate * window, window, now):
            refusal = _error(429, "rate_limited", "Too many requests")
            return refusal._replace(headers=(("Retry-After", str(math.ceil(window))),))
        self._recent.add(counted, now)

        errors = []
        for index, message in enumerate(batch):
            if fault := self._fault_of(message):
                errors.append({"index": index, "message": fault})
            else:
                is_known = settings.deduplicate and "messageId" in message
                if self._store.ingest(
                    message, [str(message["messageId"])] if is_known else [], now
                ):
                    self._store.profiles.take_message(message)
        accepted = {"success": True, "accepted": len(batch) - len(errors)}
        return Response(200, accepted | ({"errors": errors} if errors else {}))

    def _is_authentic(self, headers: Mapping[str, str], body: bytes, now: float) -> bool:
        if "authorization" in headers:
            token = headers["authorization"].removeprefix("Bearer ")
            return token.startswith("dk_") and self._key in (None, token)
        stamp, signature = headers.get("x-timestamp", ""), headers.get("x-signature", "")
        if not re.fullmatch("[0-9]{1,15}", stamp) or abs(int(stamp) / 1000 - now) > 5 * 60:
            return False
        if self._key is None:
            return bool(re.fullmatch("sha256=[0-9a-f]{64}", signature))
        signed = hmac.new(self._key.encode(), stamp.encode() + b"." + body, hashlib.sha256)
        return signature == "sha256=" + signed.hexdigest()

    def _fault_of(self, message: Any) -> str | None:
        if not isinstance(message, dict) or str(message.get("type")) not in _REQUIRED:
            return "Missing required field: type"
        if not message.get(_REQUIRED[message["type"]]):
            return f"Missing required field: {_REQUIRED[message['type']]}"
        if not message.get("userId") and not message.get("anonymousId"):
            return "Missing required field: userId or anonymousId"
        try:
            datetime.fromisoformat(message.get("timestamp", "2000-01-01"))
        except (TypeError, ValueError):
            return "Invalid timestamp"
        text = json.dumps(message, ensure_ascii=False, separators=(",", ":"))
        if len(text.encode(errors="replace")) > 64_000:
            return "Event exceeds 64 KB"
        return "Invalid event" if self._settings.reject and self._settings.reject in text else None


def _error(status: int, code: str, message: str) -> Response:
    return Response(status, {"error": {"code": code, "message": message}})
