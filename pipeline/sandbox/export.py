"""Amplitude's Export API."""

import base64
import gzip
import hashlib
import io
import json
import uuid
import zipfile
from collections import defaultdict
from datetime import UTC, datetime
from urllib.parse import parse_qs

from pipeline.sandbox.settings import SandboxSettings
from pipeline.sandbox.store import Json, Response, Store

PATH = "/api/2/export"
_RENAMED = {"insert_id": "$insert_id", "ip": "ip_address", "carrier": "device_carrier"}
_LEFT_OUT = ("time", "idfa", "adid", "$skip_user_properties_sync")


def export(
    query: str,
    authorization: str,
    keys: tuple[str | None, str | None],
    settings: SandboxSettings,
    store: Store,
) -> Response:
    """`keys` are the API key and the secret key. None takes any."""
    try:
        given = base64.b64decode(authorization.removeprefix("Basic ")).decode().split(":", 1)
    except ValueError:
        given = []
    if len(given) != 2 or not all(
        one and key in (None, one) for key, one in zip(keys, given, strict=True)
    ):
        return Response(403, "Invalid API/Secret Key combination")
    try:
        start, end = (_hour(parse_qs(query)[name][0]) for name in ("start", "end"))
    except (KeyError, ValueError):
        return Response(400, "Invalid start or end")
    if not 0 <= end - start < min(365 * 24, settings.export_max_hours or 365 * 24):
        return Response(400, "The file size of the exported data is too large")
    by_hour = defaultdict(list)
    for line, uploaded in zip(list(store.lines), list(store.upload_times), strict=False):
        event = json.loads(line)
        is_shown = event.get("event_type") not in (None, "$identify", "$groupidentify")
        if is_shown and start <= uploaded // 3600 <= end:
            by_hour[int(uploaded // 3600)].append(json.dumps(_as_exported(event, uploaded)) + "\n")
    if not by_hour:
        return Response(404, "Raw data files were not found.")
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for hour, lines in by_hour.items():
            moment = datetime.fromtimestamp(hour * 3600, UTC)
            name = f"1/1_{moment:%Y-%m-%d}_{moment.hour}#0.json.gz"
            archive.writestr(name, gzip.compress("".join(lines).encode(), 1))
    return Response(200, file.getvalue())


def _hour(text: str) -> int:
    return int(datetime.strptime(text, "%Y%m%dT%H").replace(tzinfo=UTC).timestamp() // 3600)


def _as_exported(event: Json, uploaded: float) -> Json:
    def text(seconds: float) -> str:
        return f"{datetime.fromtimestamp(min(max(seconds, 0), 2**36), UTC):%Y-%m-%d %H:%M:%S.%f}"

    made_up = uuid.UUID(bytes=hashlib.sha256(ascii(event.get("user_id")).encode()).digest()[:16])
    row = {_RENAMED.get(name, name): v for name, v in event.items() if name not in _LEFT_OUT}
    row["groups"] = _first_groups(event.get("groups") or {})
    row["group_properties"] = {}
    return _cut(row) | {
        "device_id": event.get("device_id") or str(made_up),
        "user_id": event.get("user_id"),
        "event_time": text((event.get("time") or uploaded * 1000) / 1000),
        "server_upload_time": text(uploaded),
        "uuid": str(uuid.uuid4()),
    }


def _first_groups(groups: Json) -> Json:
    kept: Json = {}
    for kind, values in list(groups.items())[:5]:
        room = 10 - sum(map(len, kept.values()))
        kept[kind] = (values if isinstance(values, list) else [values])[:room]
    return {kind: values for kind, values in kept.items() if values}


def _cut(values: Json) -> Json:
    return {
        name: _cut(v) if isinstance(v, dict) else v[:1024] if isinstance(v, str) else v
        for name, v in values.items()
    }
