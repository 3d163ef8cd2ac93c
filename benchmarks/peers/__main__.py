"""Runs one peer: `python -m benchmarks.peers NAME FILE URL`."""

import gc
import http.client
import json
import sys
import threading
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ampfill.transforms.core.vendor_names import ENRICHED_COLUMNS
from benchmarks.peers import KEY

BATCH = 2_000
_THREADS = 32


def sdk(path: str, url: str) -> None:
    from amplitude import Amplitude, BaseEvent, Config

    client = Amplitude(KEY, Config(use_batch=True, server_url=url, flush_queue_size=BATCH))
    with open(path) as lines:
        for line in lines:
            client.track(BaseEvent(**json.loads(line)))
    for futures in client.flush():
        for future in futures if isinstance(futures, list) else filter(None, [futures]):
            future.result()
    client.shutdown()


def textbook_beam(path: str, url: str) -> None:
    import apache_beam as beam
    import requests
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    session = requests.Session()

    def post(key: int, events: Iterable[Any]) -> None:
        session.post(url, json={"api_key": KEY, "events": list(events)}).raise_for_status()

    with beam.Pipeline(FnApiRunner(), argv=[]) as pipeline:
        (
            pipeline
            | beam.io.ReadFromText(path)
            | beam.Map(json.loads)
            | beam.WithKeys(lambda event: zlib.crc32(event["device_id"].encode()) % 8)
            | beam.GroupIntoBatches(BATCH)
            | beam.MapTuple(post)
        )


def plain_loop(path: str, url: str) -> None:
    import requests

    with open(path) as lines, requests.Session() as session:
        while events := [json.loads(line) for line in islice(lines, BATCH)]:
            session.post(url, json={"api_key": KEY, "events": events}).raise_for_status()


def _post_from_threads(bodies: Iterable[bytes], url: str) -> None:
    local, room, parts = threading.local(), threading.Semaphore(2 * _THREADS), urlsplit(url)

    def post(body: bytes) -> None:
        if not hasattr(local, "connection"):
            local.connection = http.client.HTTPConnection(parts.netloc)
        local.connection.request("POST", parts.path, body, {"Content-Type": "application/json"})
        local.connection.getresponse().read()

    with ThreadPoolExecutor(_THREADS) as pool:
        for body in bodies:
            room.acquire()
            pool.submit(post, body).add_done_callback(lambda _: room.release())


def orjson_script(path: str, url: str) -> None:
    import orjson

    gc.disable()  # Its rows hold no cycles.
    with open(path, "rb") as lines:
        batches = iter(lambda: list(map(orjson.loads, islice(lines, BATCH))), [])
        _post_from_threads((orjson.dumps({"api_key": KEY, "events": one}) for one in batches), url)


def duckdb_script(vendor: str, path: str, url: str) -> None:
    """A request's body is a slice of Arrow's buffer, so no event becomes a Python object."""
    import duckdb

    def body(texts: Any) -> bytes:
        offsets, data = memoryview(texts.buffers()[1]).cast("i"), memoryview(texts.buffers()[2])
        start, end = offsets[texts.offset], offsets[texts.offset + len(texts)]
        return b"".join([f'{{"api_key":"{KEY}","events":['.encode(), data[start : end - 1], b"]}"])

    settings = {"autoinstall_known_extensions": False, "preserve_insertion_order": False}
    sql = Path(__file__).with_name(f"{vendor}.sql").read_text()
    given = {"path": path} | ({"columns": list(ENRICHED_COLUMNS)} if "$columns" in sql else {})
    batches = duckdb.connect(config=settings).execute(sql, given).to_arrow_reader(BATCH)
    _post_from_threads((body(batch.column(0)) for batch in batches), url)


PEERS: dict[str, Callable[[str, str], None]] = {
    **{one.__name__: one for one in (sdk, textbook_beam, plain_loop, orjson_script)},
    **{f"duckdb_{one}": partial(duckdb_script, one) for one in ("ga4", "segment", "snowplow")},
}

if __name__ == "__main__":
    name, file, endpoint = sys.argv[1:]
    PEERS[name](file, endpoint)
