"""What engineers use instead of ampfill: `python -m benchmarks.alternatives NAME FILE URL`."""

import json
import sys
import threading
import zlib
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any

import requests

KEY = "benchmark-key"
BATCH = 2_000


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
    with open(path) as lines, requests.Session() as session:
        while events := [json.loads(line) for line in islice(lines, BATCH)]:
            session.post(url, json={"api_key": KEY, "events": events}).raise_for_status()


def _post_from_threads(bodies: Iterable[bytes], url: str, threads: int) -> None:
    local, room = threading.local(), threading.Semaphore(2 * threads)

    def post(body: bytes) -> None:
        if not hasattr(local, "session"):
            local.session = requests.Session()
        local.session.post(url, data=body, headers={"Content-Type": "application/json"})
        room.release()

    with ThreadPoolExecutor(threads) as pool:
        for body in bodies:
            room.acquire()
            pool.submit(post, body)


def tuned_script(path: str, url: str) -> None:
    import orjson

    with open(path, "rb") as lines:
        batches = iter(lambda: [orjson.loads(line) for line in islice(lines, BATCH)], [])
        _post_from_threads(
            (orjson.dumps({"api_key": KEY, "events": one}) for one in batches), url, 8
        )


def duckdb_script(path: str, url: str) -> None:
    import duckdb

    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    result = database.execute(Path(__file__).with_name("ga4.sql").read_text(), {"path": path})
    batches = (
        ",".join([row[0] for row in rows]) for rows in iter(lambda: result.fetchmany(BATCH), [])
    )
    bodies = (f'{{"api_key":"{KEY}","events":[{events}]}}'.encode() for events in batches)
    _post_from_threads(bodies, url, 24)


FLAT_PEERS = (sdk, textbook_beam, plain_loop, tuned_script)

if __name__ == "__main__":
    name, file, endpoint = sys.argv[1:]
    {one.__name__: one for one in (*FLAT_PEERS, duckdb_script)}[name](file, endpoint)
