"""Small inputs that could cost far more than their size."""

import io
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq

_HEADER = "user_id,event_type,time,note\n"
_EVENT = {"event_type": "Clicked", "device_id": "device-1", "time": 1_709_634_030_000}
_AS_THEY_ARE = ("--accept", "long_string,too_many_properties")


class Hostile(NamedTuple):
    content: Callable[[], bytes]
    exit_code: int
    flags: tuple[str, ...] = ()


def _lines(line: str) -> bytes:
    return (_HEADER + "user-1,click,2024-03-01,fine\n" + f"{line}\n" * 20_000).encode()


def _dictionary() -> bytes:
    rows, file = 12_000, io.BytesIO()
    columns = {name: [value] * rows for name, value in _EVENT.items()}
    page = pa.DictionaryArray.from_arrays([0] * rows, ["x" * 500_000])
    table = pa.table(columns | {"n": range(rows), "page": page})
    pq.write_table(table, file, store_schema=False, compression="zstd")
    return file.getvalue()


def _endless_array() -> bytes:
    file, sync = io.BytesIO(), b"0123456789abcdef"
    fields = [{"name": "a", "type": {"type": "array", "items": "null"}}]
    fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, [], sync_marker=sync)
    return file.getvalue() + b"\x02\x0e" + b"\x80" * 5 + b"\x40\0" + sync


def _json(count: int, more: Callable[[int], dict[str, object]]) -> bytes:
    return "".join(f"{json.dumps(_EVENT | more(n))}\n" for n in range(count)).encode()


HOSTILE = {
    "open quotes": Hostile(lambda: _lines('u","click","2024-03-01","hello'), 3),
    "open escapes": Hostile(lambda: _lines("u,click,2024,C:\\"), 3, ("--dialect", "snowflake")),
    "Parquet dictionary": Hostile(_dictionary, 0, _AS_THEY_ARE),
    "endless Avro array": Hostile(_endless_array, 3),
    "unshared keys": Hostile(
        lambda: _json(2_000, lambda n: {f"k{n}_{k}": k for k in range(200)}), 0, _AS_THEY_ARE
    ),
    "1 MB rows in order": Hostile(
        lambda: _json(1_500, lambda n: {"n": n, "page": "x" * 1_000_000}),
        0,
        ("--order", "time", *_AS_THEY_ARE),
    ),
}

if __name__ == "__main__":
    Path(sys.argv[2]).write_bytes(HOSTILE[sys.argv[1]].content())
