"""How the sandbox behaves. Each field is a flag of `ampfill sandbox`."""

from dataclasses import dataclass, field, fields
from typing import Any

from ampfill.pipeline.sandbox.store import Response

WRONG_ANSWERS = {
    "sign_in": Response(200, "<html><body><h1>Sign in to use this network</h1></body></html>"),
    "empty": Response(200),
    "none_ingested": Response(200, {"code": 200, "events_ingested": 0}),
    "other_service": Response(200, {"status": "ok"}),
    "no_success": Response(200, {"success": False}),
    "bad_request": Response(400, "<html><body><h1>Bad Request</h1></body></html>"),
}
_FIXED = ("port", "seed", "export_folder")


def _flag(default: Any, kind: type, help: str, **limits: Any) -> Any:
    return field(default=default, metadata={"kind": kind, "help": help, **limits})


@dataclass(kw_only=True)
class SandboxSettings:
    port: int = _flag(8787, int, "Port on 127.0.0.1; 0 picks a free one.", most=65_535)
    latency: float = _flag(0.0, float, "Seconds to wait before each reply.")
    fault_rate: float = _flag(
        0.0,
        float,
        "Share of requests that fail: 5xx, 408, HTML and dropped connections, some of them after "
        "ingesting.",
        most=1,
    )
    seed: int = _flag(0, int, "Seed for choosing faults.")
    deduplicate: bool = _flag(
        True, bool, "Drop events whose insert_id was seen in the last 7 days."
    )
    eps_threshold: int | None = _flag(
        None, int, "Events a second for one device or user. By default, each API's own limit."
    )
    throttle_window: float = _flag(30.0, float, "Seconds over which rates are averaged.", above=0)
    daily_quota: int = _flag(500_000, int, "Events a day for one device or user.")
    project_rate: int | None = _flag(None, int, "Events a second for the whole project.")
    max_bytes: int | None = _flag(None, int, "A request size limit below the documented one.")
    first_error_only: bool = _flag(False, bool, "Name only the first bad event in a 400.")
    reject: str | None = _flag(None, str, "Refuse, as invalid, events that contain this text.")
    block: str | None = _flag(None, str, "Answer 403 to requests that contain this text.")
    crash_on: str | None = _flag(None, str, "Answer 500 to requests that contain this text.")
    drop: str | None = _flag(
        None, str, "Leave events that contain this text out of Amplitude's count, with a 200."
    )
    answer: str | None = _flag(
        None, str, "Give this wrong answer to every request.", choices=WRONG_ANSWERS
    )
    outage: float = _flag(0.0, float, "Answer 503 for so many seconds after the first request.")
    refuse_gzip: bool = _flag(False, bool, "Answer 400 to compressed requests.")
    trickle: float = _flag(0.0, float, "Seconds to wait between the bytes of each reply.")
    silence: str | None = _flag(None, str, "Treat this device_id as silenced.")
    swallow: str | None = _flag(None, str, "Acknowledge, and then lose, events with this text.")
    swallow_rate: float = _flag(
        0.0, float, "Acknowledge, and then lose, this share of events.", most=1
    )
    block_event_type: str | None = _flag(
        None, str, "Drop this type, as a filter or a tracking plan would."
    )
    block_bots: bool = _flag(False, bool, "Drop events whose user_agent is no browser's.")
    export_delay: float | None = _flag(
        None,
        float,
        "Export an hour only so many seconds after its end, as Amplitude does after 7200. By "
        "default, each event is exported at once.",
    )
    export_retention: float | None = _flag(
        None, float, "Stop exporting events so many seconds after their upload."
    )
    export_gap: str | None = _flag(
        None, str, "Export nothing for these upload hours, written like 20250301T09,20250301T11."
    )
    export_max_bytes: int = _flag(4 * 10**9, int, "Call an export of more bytes too large.")
    export_timeouts: int = _flag(
        0, int, "Answer 504 to so many of the next requests for an export."
    )
    export_folder: str | None = _flag(
        None, str, "Where POST /bucket_export writes the files of an S3 export."
    )
    export_max_hours: int | None = _flag(None, int, "Call an export of more hours too large.")

    def change(self, values: dict[str, Any]) -> None:
        """Change settings while the sandbox runs. Raises ValueError, and then changes nothing."""
        known = {one.name: one for one in fields(self) if one.name not in _FIXED}
        for name, value in values.items():
            if name not in known:
                raise ValueError(f"{name} is not one of: {', '.join(known)}")
            kind, choices = known[name].metadata["kind"], known[name].metadata.get("choices")
            is_valid = type(value) in (kind, int if kind is float else kind)
            if not (is_valid or value is known[name].default) or (
                choices and value and value not in choices
            ):
                raise ValueError(f"{name} cannot be {value!r}")
        for name, value in values.items():
            setattr(self, name, value)
