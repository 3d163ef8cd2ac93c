"""Amplitude's Batch and HTTP V2 APIs, which differ only in their limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from transforms.core import jsontext
from transforms.core.records import Event
from transforms.destinations.replies import (
    Ids,
    Next,
    Payload,
    Refusal,
    Reply,
    Secret,
    Verdict,
    common_verdict,
    rejection,
    shortfall,
    valid_indexes,
)

_KEY_ADVICE = (
    "Check that it is the project's API key, and that --server_zone (us or eu) is the project's "
    "zone: the wrong zone gives the same reply."
)
_SILENCED = Refusal(
    "silenced", "Amplitude has silenced this device. Ask its support to lift that, and replay."
)


@dataclass(frozen=True)
class AmplitudeProtocol:
    key: Secret
    min_id_length: int

    def payload(self, events: Sequence[Event], now: float) -> Payload:
        body = b'{"api_key":%b,"options":{"min_id_length":%d},"events":[%b]}' % (
            jsontext.dumps(self.key.value),
            self.min_id_length,
            b",".join([event.body for event in events]),
        )
        return Payload(body, {"Content-Type": "application/json"}, may_gzip=True)

    def judge(self, events: Sequence[Event], reply: Reply) -> Verdict:
        body = jsontext.loads_object(reply.body)
        if reply.status is not None and 200 <= reply.status < 300:
            missing = shortfall(body.get("events_ingested"), len(events))
            return Verdict(Next.DELIVERED, unconfirmed=missing)
        said = self.key.quote(
            body.get("error") or ("" if body else reply.body.decode(errors="replace"))
        )
        if reply.status in (400, 429):
            if "invalid api key" in said.lower():
                return Verdict(Next.STOP, f"Amplitude refused the API key. {_KEY_ADVICE}")
            if singled_out := self._singled_out(events, body, f"HTTP {reply.status} {said}"):
                return singled_out
            if body.get("missing_field") or "invalid request path" in said.lower():
                detail = self.key.quote(body.get("missing_field") or "")
                message = f"Amplitude refused the request itself: {said} {detail}".strip()
                return Verdict(Next.STOP, f"{message}. Check --endpoint and --destination.")
        return common_verdict(reply, said, _KEY_ADVICE)

    def _singled_out(
        self, events: Sequence[Event], body: dict[str, Any], said: str
    ) -> Verdict | None:
        """The verdict, if the reply blames some of these events or their ids."""
        refused = {
            index: rejection(self.key.quote(f"{said} ({name}: {field})"))
            for name, by_field in body.items()
            if name.startswith("events_") and isinstance(by_field, dict)
            for field, indexes in by_field.items()
            for index in valid_indexes(indexes, len(events))
        }
        refused |= dict.fromkeys(valid_indexes(body.get("silenced_events"), len(events)), _SILENCED)
        silenced = _present(events, body.get("silenced_devices"), None)
        refused |= {
            index: _SILENCED for index, event in enumerate(events) if silenced.covers(event)
        }

        over_quota = _present(
            events, body.get("exceeded_daily_quota_devices"), body.get("exceeded_daily_quota_users")
        )
        throttled = _present(events, body.get("throttled_devices"), body.get("throttled_users"))
        indexed = (events[i] for i in valid_indexes(body.get("throttled_events"), len(events)))
        unnamed = {e.key for e in indexed if not throttled.covers(e) and not over_quota.covers(e)}
        throttled = Ids(throttled.devices | unnamed, throttled.users)
        if not (refused or throttled or over_quota):
            return None
        rate: Any = body.get("eps_threshold")
        return Verdict(
            Next.RESEND,
            said,
            refused=refused,
            throttled=throttled,
            over_quota=over_quota,
            id_rate=rate if throttled and type(rate) in (int, float) and rate > 0 else None,
        )


def _present(events: Sequence[Event], devices: object, users: object) -> Ids:
    """Those of the named ids that these events have."""

    def named(given: object) -> frozenset[str]:
        return frozenset(map(str, given)) if isinstance(given, dict | list) else frozenset()

    return Ids(
        named(devices) & {event.key for event in events},
        named(users) & {event.user for event in events},
    )
