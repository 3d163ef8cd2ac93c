"""Public sample files, read in place."""

import contextlib
import csv
import gzip
import io
import json
import re
from datetime import datetime, time, timedelta

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ampfill.transforms.core.scalars import bytes_text, plain
from tests.support import SAMPLES, needs_samples, read

pytestmark = needs_samples

HEADERLESS = {
    "unloads/postgres/payment_p2022_01.copy": ("postgres", 6),
    "unloads/records-mover/delimited-bluelabs-no-header.csv": ("snowflake", 11),
    "unloads/redshift/redshift_unload_data.txt": ("redshift", 10),
}


READ_DIFFERENTLY = {
    *HEADERLESS,
    "avro/apache/syncInMeta.avro",
    "avro/arrow/timestamp_logical_types.avro",
    "avro/duckdb/localtimestamp-millis.avro",
    "ga4/fivetran_event.csv",
    "parquet/apache/int96_from_spark.parquet",
    "parquet/apache/nested_structs.rust.parquet",
    "snowplow/enriched_131col.tsv",
}
"""No other library here reads these as ampfill should. Other tests check their values."""


def documented_rows():
    text = (SAMPLES / "SOURCES.md").read_text() if SAMPLES.is_dir() else ""
    return [
        (name, int(count))
        for name, count in re.findall(r"^\| `([^`]+[^/`])` \| (\d+) \|", text, re.M)
    ]


def read_sample(name):
    if name not in HEADERLESS:
        return read(SAMPLES / name)
    dialect, width = HEADERLESS[name]
    return read(SAMPLES / name, dialect=dialect, columns=tuple("abcdefghijk"[:width]))


def independent_rows(name):
    """The file as another library reads it, or None if that library cannot."""
    path = SAMPLES / name
    data = gzip.decompress(path.read_bytes()) if name.endswith(".gz") else path.read_bytes()
    with contextlib.suppress(ValueError, OverflowError, pa.ArrowException):
        if data.startswith(b"Obj"):
            return list(fastavro.reader(io.BytesIO(data)))
        if data.startswith(b"PAR1"):
            table = pq.ParquetFile(io.BytesIO(data), coerce_int96_timestamp_unit="us").read()
            return table.to_pylist(maps_as_pydicts="lossy")
        if name.startswith("csv-spectrum/json"):
            return json.loads(data)
        if data.startswith(b"{"):
            return [json.loads(line) for line in data.splitlines() if line.strip()]
        if ".csv" in name and name not in HEADERLESS:
            return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"), newline="")))
    return None


def assert_same_value(ours, theirs):
    if isinstance(theirs, dict):
        for key, item in theirs.items():
            assert_same_value(ours[str(key)], item)
    elif isinstance(theirs, list):
        for our_item, item in zip(ours, theirs, strict=True):
            assert_same_value(our_item, item)
    elif isinstance(theirs, float):
        assert ours == pytest.approx(theirs, rel=1e-3 if len(repr(ours)) < 7 else 1e-7, nan_ok=True)
    elif isinstance(theirs, datetime | time):
        assert type(theirs).fromisoformat(ours).replace(tzinfo=None) == theirs.replace(tzinfo=None)
    elif isinstance(theirs, timedelta):  # An Avro duration, whose months fastavro takes as 30 days.
        days = 30 * ours["months"] + ours["days"]
        assert timedelta(days, milliseconds=ours["milliseconds"]) == theirs
    else:
        assert ours == (bytes_text(theirs) if isinstance(theirs, bytes) else plain(theirs))


@pytest.mark.parametrize(("name", "count"), documented_rows())
def test_every_file_gives_its_rows_as_json_values(name, count):
    result = read_sample(name)
    assert [letter.message for letter in result.letters] == []
    blank_rows = name.startswith("unloads/redshift")
    assert len(result.rows) == count - blank_rows
    json.dumps(result.rows)  # Raises for any value that is not JSON's own.
    if name not in READ_DIFFERENTLY:
        assert_same_value(result.rows, independent_rows(name))


@pytest.mark.parametrize("name", HEADERLESS)
def test_unloads_ask_for_their_columns(name):
    assert "--columns" in read(SAMPLES / name).letters[0].message


@pytest.mark.parametrize(
    "path", sorted(SAMPLES.glob("csv-spectrum/csvs/*.csv")), ids=lambda p: p.stem
)
def test_csv_spectrum(path):
    assert read(path).rows == json.loads(
        (path.parent.parent / "json" / f"{path.stem}.json").read_text()
    )


@pytest.mark.parametrize(
    "name", ["bigquery/avro1", "arrow/int256_decimal.avro", "arrow/nullable.impala.avro"]
)
def test_avro_values_match_fastavro(name):
    with (SAMPLES / "avro" / name).open("rb") as file:
        assert read_sample(f"avro/{name}").rows == plain(list(fastavro.reader(file)))


@pytest.mark.parametrize(
    "name",
    [
        "ga4/ga4_events_every5th",
        "parquet/apache/nested_lists.snappy",
        "parquet/apache/nullable.impala",
        "parquet/misc/numeric_38_12",
    ],
)
def test_parquet_values_match_pyarrow(name):
    expected = pq.read_table(SAMPLES / f"{name}.parquet").to_pylist(maps_as_pydicts="strict")
    assert read_sample(f"{name}.parquet").rows == plain(expected)


def test_known_traps():
    assert read_sample("parquet/apache/int96_from_spark.parquet").rows[2] == {
        "a": "9999-12-31T03:00:00"
    }
    assert read_sample("unloads/redshift/redshift_unload_data.txt").rows[3]["i"] == "___|_123"
    [quoted] = read_sample("unloads/records-mover/delimited-bigquery-with-header.csv").rows
    [escaped] = read_sample("unloads/records-mover/delimited-bluelabs-no-header.csv").rows
    assert list(quoted.values())[:10] == list(escaped.values())[:10]


@pytest.mark.parametrize(
    ("name", "index", "column", "value"),
    [
        ("avro/apache/syncInMeta.avro", 0, "First", "Dante"),
        ("avro/duckdb/localtimestamp-millis.avro", 2, "ts", "+10000-01-01T04:59:59"),
        ("parquet/apache/int96_from_spark.parquet", 2, "a", "9999-12-31T03:00:00"),
        ("snowplow/enriched_131col.tsv", 0, "etl_tstamp", "2021-10-14 13:54:45.811000001"),
    ],
)
def test_values_that_other_libraries_cannot_read(name, index, column, value):
    assert read_sample(name).rows[index][column] == value
