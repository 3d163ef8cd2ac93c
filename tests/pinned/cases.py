"""Each kind of mapping over each format, and all that a run makes of it."""

import contextlib
import gzip
import hashlib
import io
import json
import os
import random
import re
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qs

import msgspec

from ampfill.pipeline.cli import main
from ampfill.transforms.core.doubts import ACCEPTABLE
from ampfill.transforms.ledger.receipts.files import Family, list_receipt_files
from tests.pinned import rows
from tests.pinned.files import TYPED, WRITERS

ORDERS = """
event_type: {template: "Order {status}"}
user_id: [{column: email}, {column: customer, type: string}]
device_id: {column: account, default: no-device}
time: {column: placed, timezone: Europe/Berlin}
session_id: {column: epoch, unit: s}
revenue: {column: total, type: float}
city: details.address.city
productId: {column: lines.0.sku, optional: true}
where: {status: {not: [draft]}}
rename_events: {Order paid: Bought}
event_properties:
  rest: true
  from: details
  exclude: [note, address]
  fields: {gift: {column: is_gift, type: bool}, raw: {column: lines, type: string}}
user_properties:
  operator: $setOnce
  fields: {first: day, orders: {value: 1, operator: $add}, zip: details.address.zip}
groups: {fields: {account: account}}
"""
KEYED = """
event_type: status
user_id: customer
time: {column: day, format: "%d/%m/%Y %H:%M %Z"}
key: [Order ID, line, is_gift]
event_properties: {fields: [total, note, placed]}
user_properties: {from: details}
"""
KEPT = "{event_type: {value: Ordered}, device_id: account, time: epoch, identical_rows: keep}"
USERS = """
kind: users
user_id: customer
latest_by: placed
country: details.address.city
user_properties:
  rest: true
  from: details
  exclude: [lines]
  fields: {first: {column: day, operator: $setOnce}}
"""
GROUPS = """
kind: groups
group_type: {value: account}
group_value: Order ID
latest_by: epoch
group_properties: {fields: [total, note, details]}
"""
SCRIPT = """
def to_events(row):
    if row["status"] == "draft":
        return
    base = {"user_id": row["customer"], "time": row["placed"], "event_id": row["line"]}
    yield base | {"event_type": "Ordered", "event_properties": row["details"]}
    for line in row["lines"] or ():
        yield base | {"event_type": "Line", "quantity": line["count"], "price": row["total"]}
    if row["note"]:
        yield base | {"event_type": "Noted", row["note"][:9]: 1}
"""
EXTENDED = """
extends: {preset}
platform: {{value: web}}
ip: null
rename_events: {{Clicked: Tapped}}
event_properties: {{rest: true, exclude: [{excluded}]}}
user_properties: {{fields: {{imported: true}}}}
"""
EXTENDED_SEGMENT = EXTENDED.format(preset="segment", excluded="total")
EVERY_FORMAT = "jsonl json csv parquet orc avro xlsx db"
GATEWAY = "--destination gateway --page_events page_view"
WINDOW = "--since 2023-11-15 --until 2023-11-18 --skip_user_properties_sync --order time"
ACCEPTED = ",".join(ACCEPTABLE)
"""So that every row that can be an event is pinned as one."""


class Case(NamedTuple):
    shape: object
    mapping: str | None
    format: str
    flags: str = ""
    file: str = "rows"


def _cases(name, shape, mapping, formats, flags="", file="rows"):
    return {f"{name}.{one}": Case(shape, mapping, one, flags, file) for one in formats.split()}


CASES = {
    **_cases("by-name", rows.event, None, EVERY_FORMAT),
    **_cases("by-name-gateway", rows.event, None, "jsonl", GATEWAY),
    **_cases("by-name-window", rows.event, None, "jsonl", WINDOW),
    **_cases("by-name-hive", rows.event, None, "jsonl csv parquet", "--null NULL", "a=1/sku=2/f"),
    **_cases("yaml", rows.order, ORDERS, "jsonl csv parquet avro db"),
    **_cases("keyed", rows.order, KEYED, "jsonl csv parquet"),
    **_cases("kept", rows.order, KEPT, "jsonl avro", "--keep_scientific_ids"),
    **_cases("python", rows.order, SCRIPT, "jsonl parquet", "--timezone Europe/Berlin"),
    **_cases("python-keyed", rows.order, f"key = ['epoch']\n{SCRIPT}", "jsonl"),
    **_cases("users", rows.order, USERS, "jsonl csv parquet db"),
    **_cases("users-gateway", rows.order, USERS.replace("$setOnce", "$set"), "jsonl", GATEWAY),
    **_cases("groups", rows.order, GROUPS, "jsonl parquet"),
    **_cases("ga4", rows.ga4, "ga4", "jsonl csv parquet orc avro"),
    **_cases("ga4-flat", rows.ga4_flat, "ga4", "csv parquet"),
    **_cases("ga4-gateway", rows.ga4, "ga4", "parquet", GATEWAY),
    **_cases("segment", rows.segment, "segment", "jsonl json csv parquet avro"),
    **_cases("segment-gateway", rows.segment, "segment", "jsonl", GATEWAY),
    **_cases("segment-extended", rows.segment, EXTENDED_SEGMENT, "jsonl parquet"),
    **_cases("segment-tracks", rows.segment_tracks, "segment", "jsonl csv parquet"),
    **_cases("segment-tracks-extended", rows.segment_tracks, EXTENDED_SEGMENT, "jsonl"),
    **{
        f"segment-{table}.csv": Case(rows.segment_table, "segment", "csv", file=table)
        for table in ("pages", "screens", "identifies", "groups")
    },
    **_cases("amplitude", rows.amplitude, "amplitude", "jsonl csv parquet"),
    **_cases("mixpanel", rows.mixpanel, "mixpanel", "jsonl parquet", "--timezone Asia/Tokyo"),
    **_cases("mixpanel-flat", rows.mixpanel_flat, "mixpanel", "jsonl csv"),
    **_cases("snowplow", rows.snowplow, "snowplow", "tsv jsonl parquet"),
    **_cases("snowplow-table", rows.snowplow_table, "snowplow", "jsonl csv parquet avro"),
}
FIGURES = (
    *("rows_read", "filtered", "fanned_out", "delivered", "already_sent", "profiles"),
    *("dead_letters_by_reason", "warnings_by_kind", "times_taken_as_utc", "unused_columns"),
)
COUNTS = ("revenue", "events_by_type", "events_by_day", "time_range", "properties")
_CLEAN_ROWS = 5
_RawObject = dict[str, msgspec.Raw]


class _Recorder(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") else body
        if self.path == "/groupidentify":
            array = parse_qs(body.decode())["identification"][0]
        else:
            request = msgspec.json.decode(body, type=_RawObject)
            array = request.get("events") or request["batch"]
        events = [bytes(one).decode() for one in msgspec.json.decode(array, type=list[msgspec.Raw])]
        self.server.events += [event for event in events if event != "{}"]  # Not the key's check.
        reply = json.dumps({"code": 200, "success": True, "events_ingested": len(events)}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *_):
        pass


def write_input(name, seed=0, count=400, rate=0.02):
    """In the current folder. Gives the flags that read and map it."""
    case, chance = CASES[name], random.Random(f"{name} {seed}")
    given = [case.shape(number, chance) for number in range(count)]
    given[_CLEAN_ROWS:] = [
        rows.dirtied_row(row, chance, rate, case.format in TYPED) for row in given[_CLEAN_ROWS:]
    ]
    path = Path(f"{case.file}.{case.format}")
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[case.format]([*given, *given[:3]], path)
    flags = ["--input", str(path), *case.flags.split(), "--max_time", "2030-01-01"]
    if case.format == "db":
        flags[:2] = ["--database", f"sqlite:///{path}", "--query", "SELECT * FROM t"]
    if case.mapping and not case.mapping.isalnum():
        mapping = Path("mapping.py" if "def " in case.mapping else "mapping.yaml")
        mapping.write_text(case.mapping)
        return [*flags, "--mapping", str(mapping)]
    return [*flags, "--mapping", case.mapping] if case.mapping else flags


def observe(*arguments):
    """Runs the command, with `out` as its output folder."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Recorder) as server:
        server.events = []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/batch"
        with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
            code = main([*arguments, "--output", "out", "--endpoint", url, "--accept", ACCEPTED])
        server.shutdown()
    assert code in (0, 3), said.getvalue()
    run = max(Path("out/runs").iterdir())
    summary = json.loads((run / "summary.json").read_text())
    lines = [line for part in run.glob("dead_letters/*") for line in part.read_bytes().splitlines()]
    timeless = _without_the_clock if summary["profiles"] else str
    return {name: summary[name] for name in FIGURES} | {
        "counts": [json.dumps([name, summary[name]], sort_keys=True) for name in COUNTS],
        "events": sorted(map(timeless, server.events)),
        "letters": sorted(timeless(_letter(line)) for line in lines),
        "receipts": sorted(_receipts()),
    }


def _without_the_clock(text):
    """A profile's time and insert_id come from the run's own."""
    return re.sub(r'"(time|timestamp|insert_id|messageId)": ?("[^"]*"|\d+)', r'"\1":0', text)


def _letter(line):
    letter = json.loads(line.replace(os.getcwd().encode(), b""))
    if "event" in letter:  # In an event, a null field or an empty object is an absent one.
        letter["event"] = {name: v for name, v in letter["event"].items() if v not in (None, {})}
    return json.dumps(letter, sort_keys=True)


def _receipts():
    for file in list_receipt_files("out/ledger/receipts"):
        for receipt in file.read():
            text = receipt.tobytes().hex()
            has_clock = file.family is Family.PROFILES
            yield f"{file.family.value} {text[4:32] + text[36:] if has_clock else text}"


def observe_case(name, **how):
    """A first run, and a replay of its dead letters under a looser limit."""
    first = observe("send", *write_input(name, **how))
    gateway = GATEWAY.split()[:2] if GATEWAY in CASES[name].flags else []
    looser = ("--input", "out", "--min_id_length", "1", "--max_time", "2030-01-01", *gateway)
    return {"send": first, "replay": observe("replay", *looser)}


def digested(observed):
    """Figures as they are, and long lists as their length and digest."""

    def digest(texts):
        return f"{len(texts)} {hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:24]}"

    long = ("counts", "events", "letters", "receipts")
    return {run: one | {name: digest(one[name]) for name in long} for run, one in observed.items()}


if __name__ == "__main__":
    os.environ |= {"AMPLITUDE_API_KEY": "pinned-key", "GATEWAY_SECRET": "pinned-key"}
    lines = []
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            lines.append(f"{json.dumps(name)}: {json.dumps(digested(observe_case(name)))}")
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
