"""A ledger and the bucket export of its events: `python -m benchmarks.export EVENTS FOLDER`.

Both are made directly, as sending so many events would take longer than verifying them.
"""

import sys
import time
from pathlib import Path

import msgspec
import numpy as np
from isal import igzip

from ampfill.transforms.core.clock import HOUR_SECONDS, run_id_at, start_of
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.column import Column, as_column, column_of
from ampfill.transforms.core.columns.text_stores import Strings
from ampfill.transforms.core.receipts import IdKind, make_receipts
from ampfill.transforms.ledger.event_types import note_types
from ampfill.transforms.ledger.folder import Ownership, receipts_folder
from ampfill.transforms.ledger.receipts.files import Family, TimeSpan, as_sendings, write_sendings
from benchmarks.data import events
from benchmarks.peers import KEY

LOST_ONE_IN = 1_000
_EVENTS_IN_A_FILE = 250_000
_DISTINCT_EVENTS = 50_000
_ADDED_BY_AMPLITUDE: dict[str, object] = {
    **dict.fromkeys(("adid", "amplitude_attribution_ids", "amplitude_event_type", "city", "dma")),
    **dict.fromkeys(("country", "device_brand", "device_carrier", "device_family", "device_type")),
    **dict.fromkeys(("device_manufacturer", "idfa", "ip_address", "language", "location_lat")),
    **dict.fromkeys(("location_lng", "os_version", "paying", "region", "sample_rate")),
    **dict.fromkeys(("start_version", "version_name", "is_attribution_event")),
    **{name: {} for name in ("data", "groups", "group_properties", "plan")},
    "app": 187520,
    "library": "batch/1.0",
    "session_id": -1,
    "$schema": 13,
}
_TIMES = ("client_upload_time", "processed_time", "server_received_time", "server_upload_time")


def _random_ids(chance: np.random.Generator, count: int) -> Column:
    digits = chance.bytes(16 * count).hex().encode()
    return as_column(Strings(texts.from_buffer(digits, np.arange(0, len(digits) + 1, 32))))


def _as_exported(event: dict[str, object], hour: int) -> bytes:
    """Less its opening brace."""
    times = dict.fromkeys(_TIMES, f"{start_of(hour):%Y-%m-%d %H}:20:00.123000")
    seconds = time.gmtime(int(str(event["time"])) // 1_000)
    written = time.strftime("%Y-%m-%d %H:%M:%S.000000", seconds)
    times |= dict.fromkeys(("event_time", "client_event_time"), written)
    own = {name: value for name, value in event.items() if name != "time"}
    return msgspec.json.encode(_ADDED_BY_AMPLITUDE | own | times)[1:] + b"\n"


def write(count: int, folder: Path) -> None:
    hour, chance = int(time.time() // HOUR_SECONDS) - 24, np.random.default_rng(0)
    sent_at = hour * HOUR_SECONDS + 1_200
    ledger, run_id = str(folder / "ledger"), run_id_at(sent_at, "0")
    receipts, sample = receipts_folder(ledger), list(events(_DISTINCT_EVENTS))
    Ownership(ledger, "amplitude at loopback").claim(KEY, has_receipts=False, adopt_key=False)
    note_types(ledger, [event["event_type"] for event in sample])
    rests = texts.texts_of([_as_exported(event, hour) for event in sample])
    devices, types, times = (
        column_of([event[name] for event in sample]) for name in ("device_id", "event_type", "time")
    )
    (folder / "export").mkdir()
    stem = folder / "export" / f"187520_{start_of(hour):%Y-%m-%d}_{start_of(hour).hour}"
    for number, start in enumerate(range(0, count, _EVENTS_IN_A_FILE)):
        at = chance.integers(len(sample), size=min(_EVENTS_IN_A_FILE, count - start))
        ids, uuids = (_random_ids(chance, len(at)) for _ in range(2))
        made, _ = make_receipts(
            devices.take(at), ids, times.take(at).integers(), types.take(at), IdKind.CONTENT
        )
        sendings = as_sendings(run_id, [(TimeSpan(sent_at, sent_at), made)])
        write_sendings(receipts, run_id, Family.CONTENT, sendings)
        parts = b'{"$insert_id":"', ids.utf8(), b'","uuid":"', uuids.utf8(), b'",'
        lines = texts.side_by_side(*parts, texts.Coded(rests, at))
        kept = texts.taken(lines, np.flatnonzero(np.arange(len(at)) % LOST_ONE_IN))
        content = igzip.compress(texts.buffer_of(kept)[0].data, 1)
        Path(f"{stem}#{number}.json.gz").write_bytes(content)
    Path(f"{stem}_complete").touch()


if __name__ == "__main__":
    write(int(sys.argv[1]), Path(sys.argv[2]))
