"""Tables in memory as `input`."""

import datetime as dt
import json
import os
import sqlite3
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ampfill
from ampfill.transforms.read import memory
from tests.library.support import python
from tests.support import T0, Run, numbers, row, rows
from tests.support import ampfill as command

PAID = dt.datetime(2024, 3, 1, 9, 30, tzinfo=dt.UTC)
ORDERS = [
    {
        "event": "Paid",
        "user_id": "00042",
        "time": PAID,
        "total": Decimal("4.5"),
        "lines": [{"a": "b"}],
    },
    {"event": "Paid", "user_id": "00007", "time": PAID, "total": None, "lines": []},
]


def checked(given, **keywords):
    summary = ampfill.check(input=given, **keywords)
    return Run(summary.exit_code, "", Path("ampfill-output/runs", summary.run_id))


def with_views(table):
    lines = pa.large_list(pa.struct({"a": pa.string_view()}))
    schema = table.schema.set(1, pa.field("user_id", pa.string_view()))
    table = table.cast(schema.set(4, pa.field("lines", lines)))
    events = pa.DictionaryArray.from_arrays([0, 0], pa.array(["Paid"], pa.string_view()))
    return table.set_column(0, "event", events)


@pytest.mark.parametrize(
    "make",
    [
        lambda table: ORDERS,
        lambda table: iter(ORDERS),
        lambda table: table,
        lambda table: table.to_reader(1),
        with_views,
        duckdb.from_arrow,
    ],
    ids=["list", "iterator", "table", "reader", "views", "duckdb"],
)
def test_each_kind_gives_the_events_of_a_parquet_file(make):
    pq.write_table(table := pa.Table.from_pylist(ORDERS), "a.parquet")
    assert checked(make(table)).events == checked("a.parquet").events != []


@pytest.mark.parametrize("make", [list, pa.Table.from_pylist], ids=["dicts", "arrow"])
def test_batches_keep_their_numbers_and_a_second_call_sends_what_is_new(sandbox, monkeypatch, make):
    monkeypatch.setattr(memory, "ROWS_PER_SET", 8)
    monkeypatch.setattr(memory, "LINES_PER_SET", 8)
    given, where = [*rows(20), row(device_id="abc")], f"{sandbox.url}/batch"
    summary = ampfill.send(input=make(given), endpoint=where)
    [letter] = Run(0, "", Path("ampfill-output/runs", summary.run_id)).letters
    assert (summary.delivered, letter["source"]["row"]) == (20, 21)
    command("replay", "--input", "ampfill-output", "--min_id_length", 3).expect(delivered=1)
    assert ampfill.check(input=make(rows(30)), limit=25).delivered == 5
    assert ampfill.send(input=make(rows(30)), endpoint=where).delivered == 10
    assert numbers(sandbox.events) == [0, *range(30)]


def test_a_generator_is_read_on_the_callers_thread():
    connection = sqlite3.connect(":memory:")
    found = connection.execute("SELECT 0 UNION SELECT 1 UNION SELECT 2")
    assert numbers(checked(row(n) for (n,) in found).events) == [0, 1, 2]


def test_a_generator_that_fails_sends_nothing(sandbox):
    with pytest.raises(ZeroDivisionError):
        ampfill.send(input=(row(1 // n) for n in (1, 2, 0)), endpoint=f"{sandbox.url}/batch")
    assert sandbox.requests == []


def test_what_is_no_row_is_a_dead_letter():
    run = checked([row(0), None, row(1, thing=object()), row(2, time="soon")])
    found = sorted((one["source"]["row"], one["reason"]) for one in run.letters)
    assert found == [(2, "invalid_row"), (3, "invalid_row"), (4, "invalid_time")]
    run.expect(rows_read=4, delivered=1)


@pytest.mark.parametrize("empty", [[], iter(()), pa.Table.from_pylist(rows(1))[:0]])
def test_no_rows(empty):
    checked(empty).expect(exit_code=0, rows_read=0)


def test_dates_are_settled_by_the_whole_table():
    given = [row(time="03/04/2024 10:00"), *rows(300), row(time="25/04/2024 10:00")]
    assert checked(given).events[0]["time"] == 1_712_138_400_000


def test_tables_with_other_columns_may_have_other_mappings(sandbox):
    def send(given, name):
        mapping = {"event_type": {"value": name}, "device_id": "device_id", "time": "time"}
        return ampfill.send(input=given, mapping=mapping, endpoint=f"{sandbox.url}/batch")

    assert (send(rows(1), "A").delivered, send(rows(1, more=1), "B").delivered) == (1, 1)
    with pytest.raises(ampfill.UsageError, match="What identifies an event has changed"):
        send(rows(1), "C")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"input": {"time": [T0]}}, "this dict is none of those"),
        ({"input": [(1, 2)]}, "this list is none of those"),
        ({"input": 7}, "this int is none of those"),
        ({"input": pa.chunked_array([[1]])}, "gives no table"),
        ({"cursor_column": "time"}, "takes no query, database or cursor"),
        ({"mapping": {"event_type": "evnt_type", "device_id": "n", "time": "n"}}, "'event_type'"),
        ({"mapping": {"extends": "ga4", "identical_rows": "keep"}}, "Use `key`"),
    ],
)
def test_a_mistake_is_named(keywords, words):
    with pytest.raises(ampfill.UsageError, match=words):
        ampfill.check(**{"input": rows(2)} | keywords)


@pytest.mark.long
def test_a_small_table_reaches_other_processes_and_a_large_one_is_refused():
    flags = ["--direct_num_workers=2", "--direct_running_mode=multi_processing"]
    assert numbers(checked(rows(3), beam_options=flags).events) == [0, 1, 2]
    with pytest.raises(ampfill.UsageError, match="Save it as Parquet"):
        checked((row(noise=os.urandom(500).hex()) for _ in range(20_000)), beam_options=flags)


FRAMES = """
import datetime as dt, glob, json, sys
import ampfill, numpy as np, pandas as pd, polars as pl, pytest

def events(given):
    run_id = ampfill.check(input=given).run_id
    [path] = glob.glob(f"ampfill-output/runs/{run_id}/events/*")
    return [json.loads(line) for line in open(path)]

time = dt.datetime(2024, 3, 1, 9, 30, tzinfo=dt.UTC)
rows = [
    {"event": "Paid", "user_id": f"{n:05}", "time": time, "n": n % 3 or None, "tags": ["a"]}
    | {"place": {"city": "Uji"}, "ratio": n / 4, "is_new": n > 5}
    for n in range(1, 7_000)
]
expected, frame = events(rows), pd.DataFrame(rows)
for given in (
    frame,
    frame.set_index("user_id"),
    frame.set_axis(frame.index * 3 + 1),
    frame.astype({"event": "category", "user_id": object, "n": "Int64", "ratio": "float32"}),
    frame.convert_dtypes(dtype_backend="pyarrow"),
    pl.DataFrame(rows).with_columns(pl.col("event").cast(pl.Categorical)),
):
    assert events(given) == expected, given
assert ampfill.check(input=frame[:0]).rows_read == 0
odd = [(frame.assign(odd=one), "'odd'") for one in (object(), pd.Period("2024-01", "M"))]
for given, words in ((pl.LazyFrame(rows), "collect"), *odd):
    with pytest.raises(ampfill.UsageError, match=words):
        ampfill.check(input=given)
mixed = frame[:4].assign(n=[1, "a", np.nan, {"b": 2**70}])
print(json.dumps([event["event_properties"].get("n") for event in events(mixed)]))
"""


@pytest.mark.install
def test_pandas_and_polars():
    """They are installed aside, so that all other tests show that ampfill needs neither."""
    # Installing needs the package index, which the loopback guard would refuse.
    installing = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    for number, packages in enumerate((["pandas<3"], ["pandas>=3"])):
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", f"{number}"]
        subprocess.run([*pip, *packages, "polars", "polars-runtime-32"], check=True, env=installing)
        done = python(f"import sys; sys.path.append('{number}')\n{FRAMES}")
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout) == [1, "a", None, {"b": 2**70}]
