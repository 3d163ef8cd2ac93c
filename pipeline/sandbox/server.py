"""The sandbox's routes and faults, and the HTTP server that serves them on loopback."""

import base64
import contextlib
import json
import math
import random
import threading
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import unquote

from ampfill.pipeline.sandbox import amplitude, export, gateway
from ampfill.pipeline.sandbox.amplitude import GROUP_IDENTIFY_PATH, upload_groups
from ampfill.pipeline.sandbox.settings import WRONG_ANSWERS, SandboxSettings
from ampfill.pipeline.sandbox.store import EventStore, Json, Response, parse_json

MOST_BODY_BYTES = 64 * 10**6
DELETIONS_PATH = "/api/2/deletions/users"
_WRONG_KEYS = Response(403, "Invalid API/Secret Key combination")
_HTML = "<html><body><h1>{}</h1></body></html>"
# Each fault's response, and whether the events are ingested all the same.
_FAULTS = [
    (Response(500, {"code": 500, "error": "Internal error"}), False),
    (Response(500), True),
    (Response(502, _HTML.format("Bad Gateway")), False),
    (Response(503), False),
    (Response(504, _HTML.format("Gateway Timeout")), True),
    (Response(408), False),
    (Response(None), False),
    (Response(None), True),
]


class Sandbox:
    """A stand-in for the destinations.

    With no `key`, it takes any.
    """

    def __init__(
        self,
        settings: SandboxSettings,
        key: str | None = None,
        clock: Callable[[], float] = time.time,
        secret_key: str | None = None,
    ) -> None:
        self.secret_key = secret_key
        self.settings = settings
        self._key = key
        self._clock = clock
        self._random = random.Random(settings.seed)
        self._lock = threading.Lock()
        self.reset()

    def reset(self) -> None:
        with self._lock:
            self.store = EventStore()
            self._first_request_at = math.inf
            self.statuses: Counter[str] = Counter()
            self._project = amplitude.Project(self.settings, self.store, self._key)
            self._gateway = gateway.Gateway(self.settings, self.store, self._key)

    def stats(self) -> Json:
        with self._lock:
            return {
                "events": len(self.store.lines),
                "duplicates_dropped": self.store.duplicates,
                "users": len(self.store.profiles.users),
                "groups": len(self.store.profiles.groups),
                "requests_by_status": dict(self.statuses),
            }

    def export(self, query: str, authorization: str) -> Response:
        if not self._has_both_keys(authorization):
            return _WRONG_KEYS
        return export.export(query, self.settings, self.store, self._clock())

    def export_to_bucket(self) -> Response:
        return export.export_to_bucket(self.settings, self.store, self._clock())

    def delete_users(self, authorization: str, body: bytes) -> Response:
        """Delete users.

        At once, where Amplitude's User Privacy API takes up to 30 days.
        """
        if not self._has_both_keys(authorization):
            return _WRONG_KEYS._replace(status=401)
        try:
            ids = parse_json(body)["user_ids"]
        except (ValueError, TypeError, KeyError):
            ids = None
        if not isinstance(ids, list) or not 0 < len(ids) <= 100:
            return amplitude.error(400, "user_ids must list 1 to 100 users")
        with self._lock:
            self.store.delete_users(set(map(str, ids)))
        return Response(200, {"status": "done", "user_ids": ids})

    def _has_both_keys(self, authorization: str) -> bool:
        try:
            given = base64.b64decode(authorization.removeprefix("Basic ")).decode().split(":", 1)
        except ValueError:
            return False
        pairs = zip((self._key, self.secret_key), given, strict=False)
        return len(given) == 2 and all(one and key in (None, one) for key, one in pairs)

    def profile(self, kind: str, *names: str) -> Json | None:
        """Look up a profile.

        Of ("users", ID) or ("groups", TYPE, VALUE).
        """
        profiles = self.store.profiles
        with self._lock:
            if kind == "users":
                found = profiles.users.get("/".join(names))
            else:
                found = profiles.groups.get((names[0], "/".join(names[1:])))
            return None if found is None else dict(found)

    def post(self, path: str, headers: Mapping[str, str], body: bytes) -> Response:
        headers = {name.lower(): value for name, value in headers.items()}
        with self._lock:
            is_faulty = self._random.random() < self.settings.fault_rate
            fault, ingests = self._random.choice(_FAULTS) if is_faulty else (None, True)
            answer = self._answer(path, headers, body) if ingests else None
            response = fault or answer
            assert response is not None
            self.statuses[str(response.status or "dropped")] += 1
            return response

    def _answer(self, path: str, headers: Mapping[str, str], body: bytes) -> Response:
        settings, now = self.settings, self._clock()
        self._first_request_at = min(self._first_request_at, now)
        if settings.answer:
            return WRONG_ANSWERS[settings.answer]
        if now < self._first_request_at + settings.outage:
            return Response(503, _HTML.format("Service Unavailable"))
        if settings.refuse_gzip and headers.get("content-encoding") == "gzip":
            return amplitude.error(400, "Invalid JSON request body")
        if path == GROUP_IDENTIFY_PATH:
            is_form = headers.get("content-type", "").startswith(
                "application/x-www-form-urlencoded"
            )
            form = body if is_form else b""
            return upload_groups(form, self._key, settings, self.store.profiles)
        if path != gateway.PATH and path not in amplitude.APIS:
            return amplitude.error(400, "Invalid request path")
        if path != gateway.PATH and headers.get("content-encoding") == "gzip":
            try:
                body = zlib.decompressobj(31).decompress(body, MOST_BODY_BYTES)
            except zlib.error:
                return amplitude.error(400, "Invalid JSON request body")
        if not headers.get("content-type", "").startswith("application/json"):
            return amplitude.error(400, "Missing request body")
        if self.settings.block and self.settings.block.encode() in body:
            return Response(403, _HTML.format("Forbidden"))
        if settings.crash_on and settings.crash_on.encode() in body:
            return amplitude.error(500, "Internal error")
        if path == gateway.PATH:
            return self._gateway.upload(headers, body, self._clock())
        return self._project.upload(amplitude.APIS[path], body, self._clock())


_HOST = "127.0.0.1"


@contextlib.contextmanager
def serving(sandbox: Sandbox) -> Iterator[str]:
    """Serve a sandbox on another thread, and give its base URL."""
    with _Server((_HOST, sandbox.settings.port), _Handler) as server:
        server.sandbox = sandbox
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{_HOST}:{server.server_port}"
        finally:
            server.shutdown()


class _Server(ThreadingHTTPServer):
    request_queue_size = 128
    sandbox: Sandbox


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_POST(self) -> None:
        sandbox, path = self.server.sandbox, self.path.partition("?")[0]
        if (body := self._body()) is None:
            return
        if path == export.BUCKET_PATH:
            response = sandbox.export_to_bucket()
        elif path == DELETIONS_PATH:
            response = sandbox.delete_users(self.headers["Authorization"] or "", body)
        else:
            response = sandbox.post(path, dict(self.headers), body)
        time.sleep(sandbox.settings.latency)
        self._send(response)

    def do_PATCH(self) -> None:
        if (body := self._body()) is None:
            return
        try:
            if self.path != "/settings" or not isinstance(values := parse_json(body), dict):
                raise ValueError("PATCH /settings takes a JSON object of the sandbox's flags")
            self.server.sandbox.settings.change(values)
        except ValueError as error:
            self._send(Response(400, {"error": str(error)}))
        else:
            self._send(Response(200, values))

    def _body(self) -> bytes | None:
        """Read the request's body.

        None once it has been refused.
        """
        length = self.headers.get("Content-Length", "0")
        if not length.isdecimal() or int(length) > MOST_BODY_BYTES:
            self.close_connection = True
            self._send(Response(413, {"code": 413, "error": "Payload too large"}))
            return None
        body = self.rfile.read(int(length))
        if len(body) < int(length):
            raise ConnectionAbortedError
        return body

    def do_GET(self) -> None:
        sandbox = self.server.sandbox
        if self.path == "/events":
            lines = "".join(f"{line}\n" for line in list(sandbox.store.lines))
            self._send(Response(200, lines), "application/x-ndjson")
        elif self.path.partition("?")[0] == export.PATH:
            query, authorization = self.path.partition("?")[2], self.headers["Authorization"] or ""
            self._send(sandbox.export(query, authorization), "application/zip")
        elif self.path in ("/", "/stats"):
            self._send(Response(200, sandbox.stats()))
        elif self.path.startswith(("/users/", "/groups/")):
            found = sandbox.profile(*map(unquote, self.path[1:].split("/")))
            self._send(
                Response(404, {"error": "No such profile"})
                if found is None
                else Response(200, found)
            )
        else:
            known = "GET /stats, /events, /users/ID or /groups/TYPE/VALUE"
            self._send(Response(404, {"error": known}))

    def do_DELETE(self) -> None:
        if self.path == "/events":
            self.server.sandbox.reset()
        self._send(Response(200 if self.path == "/events" else 404, self.server.sandbox.stats()))

    def _send(self, response: Response, text_type: str = "text/html") -> None:
        if response.status is None:
            self.close_connection = True
            return
        given, is_text = response.body, not isinstance(response.body, dict)
        body = (
            given
            if isinstance(given, bytes)
            else (str(given) if is_text else json.dumps(given)).encode()
        )
        self.send_response(response.status)
        self.send_header("Content-Type", text_type if is_text else "application/json")
        self.send_header("Content-Length", str(len(body)))
        for name, value in response.headers:
            self.send_header(name, value)
        self.end_headers()
        pause = self.server.sandbox.settings.trickle if self.command == "POST" else 0
        for part in (body[at : at + 1] for at in range(len(body))) if pause else [body]:
            self.wfile.write(part)
            time.sleep(pause)

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, as /stats has the counts."""
