"""One request and its diagnosis, with gzip for as long as the route takes it."""

import time

from isal import isal_zlib

from transforms.core.events import Events
from transforms.deliver.http import Connection
from transforms.destinations.destination import Destination, Payload
from transforms.destinations.replies import Next, Reply, Verdict
from transforms.destinations.secret import Secret

_GZIP = 31


class Exchange:
    """Shared by a sender's threads."""

    def __init__(self, destination: Destination, key: Secret, may_gzip: bool) -> None:
        self._destination = destination
        self._key = key
        self._uses_gzip = may_gzip
        self._has_tried_plain = False
        self._is_gzip_proven = False
        self.gzip_refusal = ""
        """What a route that takes only plain bodies said to a compressed one."""

    def post(self, connection: Connection, events: Events) -> tuple[list[Reply], Verdict]:
        """The diagnosis is on the last of the replies."""
        payload = self._payload(events, self._uses_gzip)
        is_compressed = "Content-Encoding" in payload.headers
        reply = connection.post(payload)
        diagnosis = self._destination.diagnose(events, reply, self._key)
        self._is_gzip_proven |= is_compressed and diagnosis.next in (Next.DELIVERED, Next.RESEND)
        is_settled = self._is_gzip_proven or (self._has_tried_plain and self._uses_gzip)
        if not (events and is_compressed and diagnosis.may_be_encoding) or is_settled:
            return [reply], diagnosis
        second = connection.post(self._payload(events, with_gzip=False))
        plain = self._destination.diagnose(events, second, self._key)
        if plain.next not in (Next.RETRY, Next.UNREACHABLE):
            self._has_tried_plain = True
            is_alike = plain.next is diagnosis.next and not (
                plain.is_own and plain.message != diagnosis.message
            )
            if not is_alike:
                self._uses_gzip, self.gzip_refusal = False, diagnosis.message
        return [reply, second], plain

    def _payload(self, events: Events, with_gzip: bool) -> Payload:
        """Built for each attempt, because a signature goes stale."""
        payload = self._destination.payload(events, self._key, time.time())
        if not (with_gzip and payload.may_gzip):
            return payload
        headers = payload.headers | {"Content-Encoding": "gzip"}
        gzip = isal_zlib.compressobj(1, wbits=_GZIP)
        return Payload([*map(gzip.compress, payload.parts), gzip.flush()], headers)
