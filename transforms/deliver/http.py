"""Posting a request over a kept-alive connection, with gzip for as long as the route takes it."""

import contextlib
import ipaddress
import os
import socket
import threading
import time
from typing import Any
from urllib.parse import urlsplit

import requests
from isal import isal_zlib
from requests.adapters import HTTPAdapter
from urllib3.exceptions import MaxRetryError

from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import Events
from ampfill.transforms.destinations.destination import (
    Destination,
    Diagnosis,
    Next,
    Payload,
    Reply,
    Secret,
    retry_after_seconds,
)

_CONNECT_SECONDS = 10
_MAX_REPLY_BYTES = 4_000_000


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class _Deadline:
    """Cuts a reply that trickles in, which a timeout on each read would wait for without end."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._awaited: tuple[socket.socket, float] | None = None
        self._lock = threading.Lock()
        self._has_passed = False
        self.closed = threading.Event()
        threading.Thread(target=self._watch, name="ampfill-deadline", daemon=True).start()

    def start(self, connection: socket.socket) -> None:
        self._awaited = connection, time.monotonic() + self._seconds

    def end(self) -> bool:
        """End the wait, and return whether the reply was cut."""
        with self._lock:
            has_passed, self._has_passed, self._awaited = self._has_passed, False, None
        return has_passed

    def _watch(self) -> None:
        """Cut replies that are late.

        No request need wake this, as none can be due before it looks again.
        """
        wait = self._seconds
        while not self.closed.wait(wait):
            with self._lock:
                awaited, wait = self._awaited, self._seconds
                if awaited and (left := awaited[1] - time.monotonic()) > 0:
                    wait = left
                elif awaited:
                    self._has_passed = True
                    with contextlib.suppress(OSError, TypeError):
                        socket.socket.shutdown(awaited[0], socket.SHUT_RDWR)


class _DeadlineAdapter(HTTPAdapter):
    def __init__(self, deadline: _Deadline) -> None:
        super().__init__()
        self._deadline = deadline

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
        if "ConnectionCls" not in vars(pool):
            deadline = self._deadline

            class Timed(pool.ConnectionCls):
                def getresponse(self) -> Any:
                    deadline.start(self.sock)
                    return super().getresponse()

            pool.ConnectionCls = Timed
        return pool


class Connection:
    """A kept-alive connection, for one thread."""

    def __init__(self, url: str, timeout: float) -> None:
        self._url = url
        self._timeout = timeout
        self._deadline = _Deadline(timeout)
        self._session = new_session(url)
        self._adapter = _DeadlineAdapter(self._deadline)
        self._request = self._session.prepare_request(requests.Request("POST", url))

    def post(self, payload: Payload) -> Reply:
        # Straight to the adapter: a session's cookies and redirects cost as much as the call.
        request = self._request.copy()
        request.body = body = b"".join(payload.parts)
        request.headers.update(payload.headers | {"Content-Length": str(len(body))})
        try:
            with self._adapter.send(
                request,
                stream=True,
                timeout=(min(_CONNECT_SECONDS, self._timeout), self._timeout),
                verify=self._session.verify or True,
                proxies=self._session.proxies,
            ) as response:
                wait = retry_after_seconds(response.headers.get("Retry-After"), time.time())
                reply = Reply(response.status_code, _body_of(response), wait)
        except requests.RequestException as error:
            reply = _failure(error)
        finally:
            is_late = self._deadline.end()
        return Reply(None, b"no whole reply in %g s" % self._timeout) if is_late else reply

    def close(self) -> None:
        self._deadline.closed.set()
        self._adapter.close()


def new_session(url: str) -> requests.Session:
    session = requests.Session()
    # Proxies and certificates are read here once. With trust_env, a .netrc entry would also
    # replace the Authorization header.
    session.trust_env = False
    session.proxies = {} if is_loopback(url) else requests.utils.get_environ_proxies(url)
    bundle = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE")
    session.verify = bundle or True
    session.headers["User-Agent"] = "ampfill"
    return session


def _body_of(response: requests.Response) -> bytes:
    body = b""
    for part in response.iter_content(65_536):
        body += part
        if len(body) > _MAX_REPLY_BYTES:
            break
    return body


def _failure(error: requests.RequestException) -> Reply:
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        raise RunStopped(
            f"The destination's TLS certificate is not trusted ({root_cause(error)}). Behind a "
            "proxy that inspects traffic, set REQUESTS_CA_BUNDLE to its certificate."
        ) from None
    # requests wraps a failure to connect in this, and a later one in other errors.
    connected = not (error.args and isinstance(error.args[0], MaxRetryError))
    connected |= "EOF" in str(error)
    what = "no reply" if connected else "no connection"
    return Reply(None, f"{what} ({root_cause(error)})".encode(), connected=connected)


def root_cause(error: BaseException) -> str:
    while error.__context__ is not None:
        error = error.__context__
    return str(getattr(error, "strerror", None) or type(error).__name__)


_GZIP = 31


class Exchange:
    """Makes requests and diagnoses their replies. A sender's threads share one."""

    def __init__(self, destination: Destination, key: Secret, may_gzip: bool) -> None:
        self._destination = destination
        self._key = key
        self._uses_gzip = may_gzip
        self._has_tried_plain = False
        self._is_gzip_proven = False
        self.gzip_refusal = ""
        """What a route that takes only plain bodies said to a compressed one."""

    def post(self, connection: Connection, events: Events) -> tuple[list[Reply], Diagnosis]:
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
        """Build a request's body, anew for each attempt because a signature goes stale."""
        payload = self._destination.payload(events, self._key, time.time())
        if not (with_gzip and payload.may_gzip):
            return payload
        headers = payload.headers | {"Content-Encoding": "gzip"}
        gzip = isal_zlib.compressobj(1, wbits=_GZIP)
        return Payload([*map(gzip.compress, payload.parts), gzip.flush()], headers)
