"""Whatever happens to a file, its rows are read or its damage is reported."""

import bz2
import gzip
import io
import json
import lzma
import os
import random
import zipfile
from pathlib import Path

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ampfill.transforms.read.files.ranges import FileRange, read_range
from ampfill.transforms.read.formats.file_part import ReadSettings, parsed
from ampfill.transforms.read.streams.compression import zstd
from tests.support import ampfill, collect, jsonl, read, rows, write

ROWS = rows(90)
THIRDS = [jsonl(ROWS[at : at + 30]).encode() for at in (0, 30, 60)]
TEXT = b"".join(THIRDS)
HEADER = "user_id,event_type,time,note\n"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return file.getvalue()


def avro(given_rows, fields, **options):
    file = io.BytesIO()
    schema = {"type": "record", "name": "r", "fields": fields}
    fastavro.writer(file, schema, given_rows, sync_marker=b"0123456789abcdef", **options)
    return file.getvalue()


def parquet(table, **options):
    file = io.BytesIO()
    pq.write_table(table, file, **options)
    return file.getvalue()


FIELDS = [{"name": k, "type": "string" if type(v) is str else "long"} for k, v in ROWS[0].items()]
AVRO = avro(ROWS, FIELDS, codec="snappy", sync_interval=900)
PARQUET = parquet(pa.Table.from_pylist(ROWS), row_group_size=30, write_page_checksum=True)
WITH_CHECKSUM = {zstd.CompressionParameter.checksum_flag: 1}
FILES = {
    "gzip": gzip.compress(TEXT, mtime=0),
    "bz2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "zstd": zstd.compress(TEXT, options=WITH_CHECKSUM),
    "zip": zipped({f"{n}.jsonl": third for n, third in enumerate(THIRDS)}),
    "avro": AVRO,
    "parquet": PARQUET,
}


def damaged(whole, chance, rounds):
    for _ in range(rounds):
        at = chance.randrange(16, len(whole))
        size = min(chance.choice([1, 9, 100, 10_000]), len(whole) - at)
        yield whole[:at] + bytes(size) + whole[at + size :]
        yield whole[:at] + bytes([whole[at] ^ 1 << chance.randrange(8)]) + whole[at + 1 :]
        # Avro has no count of its blocks, so a file cut between two is whole.
        if not whole[:at].endswith(b"0123456789abcdef"):
            yield whole[:at]


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("rounds", [40, pytest.param(400, marks=pytest.mark.long)])
def test_damage_gives_the_original_rows_or_a_dead_letter(kind, rounds):
    for changed in damaged(FILES[kind], random.Random(kind), rounds):
        got = read(write("f", changed))
        if kind in ("avro", "parquet"):
            # Their schemas have no checksum, so only the rows' number is sure.
            assert got.letters or len(got.rows) == len(ROWS)
        else:
            assert got.letters or got.rows == ROWS


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd.compress])
def test_a_member_that_is_zeroed_or_garbled_is_reported(compress):
    first, second, third = map(compress, THIRDS)
    assert read(write("f", first + second + third)).rows == ROWS
    for rest in (bytes(len(second)), bytes(len(second)) + third, b"?" + second[1:] + third):
        got = read(write("f", first + rest))
        assert got.rows == ROWS[:30]
        assert got.reasons == ["damaged_file"]


@pytest.mark.parametrize(
    "content",
    [
        TEXT + bytes(700),
        THIRDS[0] + bytes(700) + b"\n" + THIRDS[2],
        bytes(700),
        bytes(700_000),
        json.dumps(ROWS).encode() + bytes(700),
        HEADER.encode() + b"user-1,buy,2024-01-01,a" + bytes(700) + b"b\n",
    ],
)
def test_a_run_of_zeros_is_damage(content):
    assert read(write("f", content)).reasons == ["damaged_file"]


def test_an_avro_block_whose_count_is_zeroed():
    at = AVRO.index(b"0123456789abcdef") + 16
    assert read(write("f", AVRO[:at] + b"\0" + AVRO[at + 1 :])).reasons == ["damaged_file"]


@pytest.mark.parametrize("items", ["null", {"type": "record", "name": "e", "fields": []}])
def test_an_endless_avro_array_is_a_dead_letter(items):
    header = avro([], [{"name": "a", "type": {"type": "array", "items": items}}])
    block = b"\x02\x0e" + b"\x80" * 5 + b"\x40\0" + b"0123456789abcdef"
    assert read(write("f", header + block)).reasons == ["damaged_file"]


def test_a_zip_index_with_fewer_entries_than_it_declares():
    whole = bytearray(FILES["zip"])
    whole[whole.index(b"PK\x01\x02") + 33] = 0x7F  # The first entry's comment swallows the rest.
    got = read(write("f", bytes(whole)))
    assert got.rows == ROWS[:30]
    assert got.reasons == ["damaged_file"]


def test_only_bookkeeping_is_skipped_and_every_skip_is_counted():
    names = ("orders.jsonl", "shipping_manifest.json", "../export/day2.jsonl")
    members = dict(zip(names, THIRDS, strict=True)) | {"_SUCCESS": b""}
    write("in/a.zip", zipped(members))
    write("in/unload_manifest", '{"entries": [{"url": "s3://b/k"}]}')
    run = ampfill("check", "--input", "in")
    run.expect(exit_code=0, delivered=90)
    assert run.summary["files"]["skipped"] == 2
    assert run.summary["files"]["read"] == 1


def test_a_file_that_gives_no_rows_is_refused_unless_it_is_a_header():
    assert read(write("f", " x" + json.dumps(ROWS))).reasons == ["unsupported_file"]
    assert read(write("f", HEADER)).letters == []


def test_lines_inside_a_quoted_cell_are_never_rows():
    note = "It fails on:\ncustomer-9,Purchase,2023-01-05,shoes\nplease help"
    got = read(write("f", f'{HEADER}user-1,ticket,2024-03-01,"{note}"\n'))
    assert [row["note"] for row in got.rows] == [note]
    assert got.doubts == ["rows_in_a_cell"]


@pytest.mark.parametrize(
    ("line", "dialect"),
    [('u","click","2024-03-01","hello', "csv"), ("u,click,2024,C:\\", "snowflake")],
)
def test_thousands_of_unfinished_lines_each_cost_their_own(line, dialect):
    text = HEADER + "u,click,2024-03-01,fine\n" + f"{line}\n" * 20_000
    got = read(write("f", text), dialect=dialect)
    assert len(got.rows) == 1
    assert got.reasons == ["invalid_quoting"] * 20_000


def test_parquet_batches_are_bounded_by_their_decoded_size():
    page = pa.DictionaryArray.from_arrays([0] * 300, ["x" * 500_000])
    path = write("f", parquet(pa.table({"page": page}), store_schema=False, compression="zstd"))
    items = parsed(read_range(FileRange(path, os.path.getsize(path), 0), ReadSettings()))
    sizes = [len(item.rows) for item in items]
    assert sum(sizes) == 300
    assert max(sizes) <= 16


@pytest.mark.parametrize("mode", ["a", "w"])
def test_a_file_that_is_overwritten_while_it_is_read_gives_no_spliced_row(mode):
    old, new = rows(30_000, note="old"), rows(30_001, note="new!")
    path = write("f", jsonl(old))
    items = read_range(FileRange(path, Path(path).stat().st_size, 0), ReadSettings())
    first = next(items)
    with open(path, mode) as file:
        file.write(jsonl(new))
    got = collect([first, *items])
    if mode == "a":
        assert got.rows == old + new
    else:
        assert got.rows == old[: len(got.rows)]
        assert [(one.reason, one.retryable) for one in got.letters] == [("unreadable_file", True)]


@pytest.mark.parametrize(
    ("value", "code"),
    [
        ("!!int x", 2),
        ("!!timestamp x", 2),
        ("!!bool x", 2),
        ("9" * 5_000, 2),
        (r'"\ud83d"', 2),
        (f"[&a {'x' * 500_000}{', *a' * 10_000}]", 2),
        (r'"\ud83d\ude00"', 0),
    ],
)
def test_odd_yaml_is_refused_or_read(value, code):
    mapping = write("m.yaml", f"time: time\ndevice_id: device_id\nevent_type: {{value: {value}}}")
    run = ampfill("check", "--input", write("f", THIRDS[0]), "--mapping", mapping)
    assert run.code == code
    assert code or run.events[0]["event_type"] == "\N{GRINNING FACE}"


def test_a_row_group_that_misnames_a_column_is_read_by_the_schema():
    at = PARQUET.index(b"event_type", PARQUET.index(b"event_type") + 1)
    assert read(write("f", PARQUET[:at] + b"\0" + PARQUET[at + 1 :])).rows == ROWS
