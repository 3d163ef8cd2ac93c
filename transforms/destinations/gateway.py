"""The gateway's /v1/batch API."""

import hmac
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from transforms.core import jsontext
from transforms.core.records import Event
from transforms.destinations.replies import (
    Next,
    Payload,
    Reply,
    Secret,
    Verdict,
    common_verdict,
    rejection,
    shortfall,
    valid_indexes,
)

_KEY_ADVICE = (
    "Check the secret or pipeline key, and this machine's clock: a signature that is 5 minutes "
    "off is refused."
)
_ABOUT_SIZE = re.compile("large|many|exceed|limit|size", re.IGNORECASE)


@dataclass(frozen=True)
class GatewayProtocol:
    key: Secret

    def payload(self, events: Sequence[Event], now: float) -> Payload:
        body = b'{"batch":[%b]}' % b",".join([event.body for event in events])
        headers = {"Content-Type": "application/json"}
        if self.key.signs:
            stamp = str(int(now * 1000))
            digest = hmac.digest(self.key.value.encode(), f"{stamp}.".encode() + body, "sha256")
            headers |= {"X-Timestamp": stamp, "X-Signature": f"sha256={digest.hex()}"}
        else:
            headers["Authorization"] = f"Bearer {self.key.value}"
        return Payload(body, headers, may_gzip=False)

    def judge(self, events: Sequence[Event], reply: Reply) -> Verdict:
        body = jsontext.loads_object(reply.body)
        if reply.status is not None and 200 <= reply.status < 300:
            errors = body.get("errors")
            refused = {
                index: rejection(self.key.quote(error.get("message", "no reason given")))
                for error in (errors if isinstance(errors, list) else ())
                if isinstance(error, dict)
                for index in valid_indexes(error.get("index"), len(events))
            }
            missing = shortfall(body.get("accepted"), len(events) - len(refused))
            return Verdict(Next.DELIVERED, refused=refused, unconfirmed=missing)

        error = body.get("error") or ("" if body else reply.body.decode(errors="replace"))
        said = self.key.quote(" ".join(map(str, error.values())) if type(error) is dict else error)
        verdict = common_verdict(reply, said, _KEY_ADVICE)
        # The gateway answers an oversized request with 400, not 413.
        if reply.status == 400 and _ABOUT_SIZE.search(said):
            return replace(verdict, next=Next.SHRINK)
        return verdict
