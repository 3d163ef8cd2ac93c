"""A destination that only counts events, and answers after the delay that the path names."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from isal import isal_zlib


class CountingServer(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.events = 0
        self.arrivals: list[tuple[float, int]] = []
        self.lock = threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def url(self, delay: float) -> str:
        return f"http://127.0.0.1:{self.server_port}/{delay}"


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: CountingServer

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        answer_at = time.monotonic() + float(self.path.strip("/"))
        if self.headers.get("Content-Encoding") == "gzip":
            body = isal_zlib.decompress(body, wbits=31)
        count = body.count(b'"event_type"')
        with self.server.lock:
            self.server.events += count
            self.server.arrivals.append((time.monotonic(), count))
        time.sleep(max(answer_at - time.monotonic(), 0))
        reply = json.dumps({"code": 200, "events_ingested": count}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, format: str, *args: Any) -> None:
        """Quiet."""
