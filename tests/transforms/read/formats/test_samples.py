"""Public sample files, read in place."""

import json
import re

import fastavro
import pyarrow.parquet as pq
import pytest

from tests.support import SAMPLES, needs_samples, read
from transforms.core import jsontext
from transforms.core.scalars import plain

pytestmark = needs_samples

HEADERLESS = {
    "unloads/postgres/payment_p2022_01.copy": ("postgres", 6),
    "unloads/records-mover/delimited-bluelabs-no-header.csv": ("snowflake", 11),
    "unloads/redshift/redshift_unload_data.txt": ("redshift", 10),
}


def documented_rows():
    text = (SAMPLES / "SOURCES.md").read_text() if SAMPLES.is_dir() else ""
    return [
        (name, int(count)) for name, count in re.findall(r"^\| `(.+?)` \| (\d+) \|", text, re.M)
    ]


def read_sample(name):
    if name not in HEADERLESS:
        return read(SAMPLES / name)
    dialect, width = HEADERLESS[name]
    return read(SAMPLES / name, dialect=dialect, columns=tuple("abcdefghijk"[:width]))


@pytest.mark.parametrize(("name", "count"), documented_rows())
def test_every_file_gives_its_rows_as_json_values(name, count):
    result = read_sample(name)
    assert [letter.message for letter in result.letters] == []
    assert len(result.rows) == count - (
        name.startswith("unloads/redshift")
    )  # One row is all nulls.
    assert json.dumps(result.rows) == json.dumps(plain(result.rows))
    assert jsontext.dumps(result.rows)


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
