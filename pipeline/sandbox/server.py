"""The sandbox over HTTP, on loopback."""

import contextlib
import json
import threading
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import unquote

from pipeline.sandbox import export
from pipeline.sandbox.service import DELETIONS_PATH, MOST_BODY_BYTES, Sandbox
from pipeline.sandbox.store import Response, parse_json

_HOST = "127.0.0.1"


@contextlib.contextmanager
def serving(sandbox: Sandbox) -> Iterator[str]:
    """Serves on another thread, and gives the base URL."""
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
        """None once it has been refused."""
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
        """Quiet: /stats has the counts."""
