"""Amplitude's Export API, and its export to a bucket."""

import gzip
import hashlib
import io
import json
import uuid
import zipfile
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import parse_qs

from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.pipeline.sandbox.store import EventStore, Json, Response

PATH = "/api/2/export"
BUCKET_PATH = "/bucket_export"
_PROJECT = 1
_EVENTS_IN_A_FILE = 1_000
_TOO_LARGE = "The file size of the exported data is too large. The limit is 4GB."
_RENAMED = {"insert_id": "$insert_id", "ip": "ip_address", "carrier": "device_carrier"}
_LEFT_OUT = ("time", "idfa", "adid", "$skip_user_properties_sync")


def export(query: str, settings: SandboxSettings, store: EventStore, now: float) -> Response:
    try:
        start, end = (_hour(parse_qs(query)[name][0]) for name in ("start", "end"))
    except (KeyError, ValueError):
        return Response(400, "Invalid start or end")
    if settings.export_timeouts:
        settings.export_timeouts -= 1
        return Response(504, "Gateway Timeout")
    if not 0 <= end - start < min(365 * 24, settings.export_max_hours or 365 * 24):
        return Response(400, _TOO_LARGE)
    files = _files(range(start, end + 1), settings, store, now)
    if not files:
        return Response(404, "Raw data files were not found.")
    if sum(map(len, files.values())) > settings.export_max_bytes:
        return Response(400, _TOO_LARGE)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return Response(200, file.getvalue())


def export_to_bucket(settings: SandboxSettings, store: EventStore, now: float) -> Response:
    """Write every hour that is ready, and then its marker. There is no limit of size."""
    if not settings.export_folder:
        return Response(400, {"error": "Start the sandbox with --export_folder"})
    hours = range(int(min(store.upload_times, default=now) // 3600), int(now // 3600) + 1)
    files = _files(hours, settings, store, now)
    files |= {f"{_name(hour)}_complete": b"" for hour in hours if _is_ready(hour, settings, now)}
    try:
        folder = Path(settings.export_folder, str(_PROJECT))
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            Path(settings.export_folder, name).write_bytes(content)
    except OSError as error:
        return Response(500, {"error": str(error)})
    return Response(200, {"folder": str(folder), "files": len(files)})


def _files(
    hours: range, settings: SandboxSettings, store: EventStore, now: float
) -> dict[str, bytes]:
    by_hour, retention = defaultdict(list), settings.export_retention
    for line, uploaded in zip(list(store.lines), list(store.upload_times), strict=False):
        is_kept = retention is None or now - uploaded < retention
        if is_kept and (hour := int(uploaded // 3600)) in hours:
            event = json.loads(line)
            if event.get("event_type") not in (None, "$identify", "$groupidentify"):
                by_hour[hour].append(json.dumps(_as_exported(event, uploaded)) + "\n")
    return {
        f"{_name(hour)}#{number}.json.gz": gzip.compress(
            "".join(lines[at : at + _EVENTS_IN_A_FILE]).encode(), 1
        )
        for hour, lines in by_hour.items()
        if _is_ready(hour, settings, now)
        for number, at in enumerate(range(0, len(lines), _EVENTS_IN_A_FILE))
    }


def _is_ready(hour: int, settings: SandboxSettings, now: float) -> bool:
    is_due = settings.export_delay is None or now >= (hour + 1) * 3600 + settings.export_delay
    return is_due and f"{_moment(hour):%Y%m%dT%H}" not in (settings.export_gap or "")


def _name(hour: int) -> str:
    return f"{_PROJECT}/{_PROJECT}_{_moment(hour):%Y-%m-%d}_{_moment(hour).hour}"


def _moment(hour: int) -> datetime:
    return datetime.fromtimestamp(hour * 3600, UTC)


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
