"""Seeded input for the benchmark: `python -m benchmarks.data KIND ROWS PATH`."""

import csv
import random
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import fastavro
import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import tracking_plan
from benchmarks.vendors import analytics, ga4, segment, snowplow

Row = dict[str, Any]

_DEVICES = 20_000
_ROWS_IN_A_GROUP = 100_000
_START_MS = 1_704_067_200_000
_DAY_MS = 86_400_000
_HISTORY_DAYS = 100
_TYPES = ("Product Viewed", "Product Searched", "Cart Updated", "Checkout Started", "Order Placed")
_HARDWARE = (
    ("iOS", "ios", "iPhone 15 Pro"),
    ("Android", "android", "Pixel 8"),
    ("Web", "Chrome", "Mac"),
)


def events(count: int, first_day: int = 0, days: int = _HISTORY_DAYS) -> Iterator[Row]:
    pick = random.Random(first_day).randrange
    for number in range(count):
        device = pick(_DEVICES)
        platform, os_name, model = _HARDWARE[device % 3]
        yield {
            "user_id": f"customer-{device:08}",
            "device_id": f"{device * 2_654_435_761:016x}-device-{device:06}",
            "event_type": _TYPES[pick(len(_TYPES))],
            "time": _START_MS + first_day * _DAY_MS + number * days * _DAY_MS // count,
            "platform": platform,
            "os_name": os_name,
            "device_model": model,
            "event_properties": {
                "sku": f"SKU-{pick(1_000_000):06}",
                "unit_price": pick(100, 20_000) / 100,
                "position": pick(50),
                "referrer": ("search", "newsletter", "direct")[pick(3)],
            },
            "user_properties": {"tier": ("free", "premium")[device % 2], "age": 18 + device % 60},
        }


def flat(count: int) -> Iterator[Row]:
    for event in events(count):
        yield event.pop("event_properties") | event.pop("user_properties") | event


def of_200_types(count: int) -> Iterator[Row]:
    pick = random.Random(0).choice
    return (event | {"event_type": pick(tracking_plan.TYPES)} for event in events(count))


def half_on_one_device(count: int) -> Iterator[Row]:
    for number, event in enumerate(events(count)):
        yield event | {"device_id": "hot-device", "user_id": "hot-user"} if number % 2 else event


def one_bad_in_a_thousand(
    rows: Callable[[int], Iterator[Row]], device: str, count: int
) -> Iterator[Row]:
    for number, row in enumerate(rows(count), start=1):
        yield row if number % 1_000 else row | {device: "abc"}


def new_day(count: int) -> Iterator[Row]:
    """A millisecond off the history's times, so that none is held as a changed row."""
    for event in events(count, first_day=_HISTORY_DAYS - 1, days=1):
        yield event | {"time": event["time"] + 1}


def users(count: int, night: int = 0) -> Iterator[Row]:
    """Each night, another hundredth of them changes its plan."""
    for number in range(count):
        yield {
            "id": f"customer-{number:08}",
            "plan": "premium" if number % 100 < night else "free",
            "country": ("Germany", "Japan", "Brazil")[number % 3],
            "seats": number % 50 or None,
            "signed_up": f"2023-{1 + number % 12:02}-{1 + number % 28:02}",
        }


KINDS: dict[str, Callable[[int], Iterator[Row]]] = {
    "events": events,
    "flat": flat,
    "planned": of_200_types,
    "hot": half_on_one_device,
    "ga4": ga4.rows,
    "ga4_text": lambda count: map(ga4.as_in_json, ga4.rows(count)),
    "ga4_flawed": partial(one_bad_in_a_thousand, ga4.rows, "user_pseudo_id"),
    "flat_flawed": partial(one_bad_in_a_thousand, flat, "device_id"),
    "segment": segment.rows,
    "snowplow": snowplow.rows,
    "amplitude": analytics.amplitude,
    "mixpanel": analytics.mixpanel,
    **{f"users{night}": partial(users, night=night) for night in range(4)},
    "bad": lambda count: (event | {"time": "yesterday"} for event in events(count)),
    "day": new_day,
}


def _avro_type(kind: pa.DataType, name: str) -> Any:
    """As BigQuery writes it: all but an array may be null."""
    if pa.types.is_list(kind):
        return {"type": "array", "items": _avro_type(kind.value_type, name)[1]}
    if not pa.types.is_struct(kind):
        return ["null", str(kind).replace("int64", "long")]
    fields = [{"name": f.name, "type": _avro_type(f.type, f"{name}_{f.name}")} for f in kind]
    return ["null", {"type": "record", "name": name, "fields": fields}]


def write(rows: Iterator[Row], path: Path) -> None:
    first = list(islice(rows, _ROWS_IN_A_GROUP))
    rows = chain(first, rows)
    batches = iter(lambda: list(islice(rows, _ROWS_IN_A_GROUP)), [])

    def schema() -> pa.Schema:
        return ga4.SCHEMA if "event_params" in first[0] else pa.Table.from_pylist(first).schema

    if path.suffix == ".jsonl":
        with path.open("wb") as lines:
            lines.writelines(map(msgspec.json.Encoder().encode_lines, batches))
    elif path.suffix == ".tsv":
        with path.open("w") as text:
            text.writelines("\t".join(row.values()) + "\n" for row in rows)
    elif path.suffix == ".parquet":
        with pq.ParquetWriter(path, schema()) as writer:
            for batch in batches:
                writer.write_table(pa.Table.from_pylist(batch, writer.schema))
    elif path.suffix == ".avro":
        with path.open("wb") as binary:
            record = _avro_type(pa.struct(schema()), "row")[1]
            fastavro.writer(binary, record, rows, codec="snappy", sync_interval=64_000)
    else:
        with path.open("w", newline="") as text:
            table = csv.DictWriter(text, first[0])
            table.writeheader()
            table.writerows(rows)


if __name__ == "__main__":
    kind, count, target = sys.argv[1:]
    write(KINDS[kind](int(count)), Path(target))
