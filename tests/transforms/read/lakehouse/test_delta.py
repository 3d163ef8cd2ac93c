import datetime as dt
import json
import shutil
import uuid
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, convert_to_deltalake, write_deltalake

from tests.support import (
    SAMPLES,
    T0,
    MappedInput,
    ampfill,
    needs_samples,
    numbers,
    send,
    write,
    write_jsonl,
)
from tests.transforms.read.lakehouse.tables import Delta, orders

AS_PROPERTIES = f"""
def to_events(row):
    return dict(event_type="e", device_id="device-1", time={T0}, event_properties=row)
"""


def rows_of(path):
    mapped = MappedInput(path, "--mapping", write("any.py", AS_PROPERTIES))
    assert mapped.letters == []
    return sorted((event["event_properties"] for event in mapped.events), key=repr)


@needs_samples
@pytest.mark.parametrize(
    ("name", "column", "values"),
    [
        ("delta-0.8.0", "value", [0, 1, 2, 4]),
        ("delta-0.8.0-null-partition", "k", ["A", None]),
        ("delta-0.8.0-special-partition", "x", ["A/A", "B B"]),
        ("table-with-dv-small", "value", list(range(1, 9))),
        ("table_with_column_mapping", "Company Very Short", ["BME", *["BMS"] * 4]),
        (
            "table_with_edge_timestamps",
            "BIG_DATE",
            ["9999-12-30T00:00:00+00:00", "9999-12-31T00:00:00+00:00"],
        ),
    ],
)
def test_public_tables_give_their_live_rows(name, column, values):
    found, path = rows_of(SAMPLES / "layouts" / name), SAMPLES / "layouts" / name
    assert [row.get(column) for row in found] == values
    assert set(found[0]) == {field.name for field in DeltaTable(path).schema().fields}


@pytest.mark.parametrize("storage_type", ["i", "p"])
def test_a_vector_may_be_in_the_log_or_anywhere(storage_type):
    table = Delta()
    table.append(orders(range(30)))
    table.mark_deleted({2, 3, 27}, storage_type)
    assert numbers(MappedInput(table.path).events) == table.live()
    assert len(table.live()) == 27


def test_a_row_that_a_restore_brings_back_is_sent(sandbox):
    table = Delta()
    table.append(orders(range(9)))
    table.mark_deleted({4})
    send(sandbox, table.path).expect(delivered=8)
    table.table.restore(1)
    send(sandbox, table.path).expect(rows_read=3, delivered=1)


def test_a_table_that_is_made_again_with_the_same_file_names_is_read_again(sandbox):
    for n in (10, 13):
        shutil.rmtree("t", ignore_errors=True)
        Path("t").mkdir()
        pq.write_table(orders([n]), "t/part-0.parquet")
        convert_to_deltalake("t")
        send(sandbox, "t").expect(delivered=1)


def test_partition_values_have_their_columns_types():
    partition = {
        "day": dt.date(2024, 3, 5),
        "at": dt.datetime(2024, 3, 5, 1, 2, 3, 4, dt.UTC),
        "count": 7,
        "is_on": False,
        "price": Decimal("1.50"),
    }
    rows = pa.Table.from_pylist([partition | {"n": 1}])
    write_deltalake("stale=1/t", rows, partition_by=list(partition))
    written = {"day": "2024-03-05", "at": "2024-03-05T01:02:03.000004+00:00", "price": 1.5}
    Path("stale=1/t").rename(folder := "stale=1/my [1] 100%25 #ü")
    assert rows_of(folder) == [partition | written | {"n": 1}]


@pytest.mark.parametrize("mode", ["name", "id"])
def test_nested_columns_are_mapped_and_old_files_get_todays_types(mode):
    def column(name, number, kind):
        notes = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"c{number}"}
        return {"name": name, "type": kind, "nullable": True, "metadata": notes}

    def stored(number, kind):
        name = f"c{number}" if mode == "name" else f"other{number}"
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    item = pa.struct([stored(3, pa.string()), stored(9, pa.string())])
    other = pa.struct([stored(4, pa.string())])
    schema = [stored(1, pa.list_(item)), stored(2, pa.map_(pa.string(), other))]
    schema += [stored(5, pa.float32()), stored(6, pa.timestamp("us")), stored(8, pa.string())]
    values = [[[("a", "dropped"), None], None], [[("k", ("b",))], []], [0.5, None], [1, 2], "xy"]
    Path("t").mkdir()
    data = pa.table([list(one) for one in values], schema=pa.schema(schema))
    pq.write_table(data, "t/f", use_deprecated_int96_timestamps=True, store_schema=False)

    def item_of(number):
        return {"type": "struct", "fields": [column("sku", number, "string")]}

    fields = [
        column("items", 1, {"type": "array", "elementType": item_of(3), "containsNull": True}),
        column("weight", 5, "double"),
        column("at", 6, "timestamp"),
        column("added", 7, "long"),
    ]
    by_key = {"keyType": "string", "valueType": item_of(4), "valueContainsNull": True}
    fields.append(column("by_key", 2, {"type": "map"} | by_key))
    metadata = {
        "id": "made-up",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": [],
        "configuration": {"delta.columnMapping.mode": mode},
    }
    add = {"path": "f", "partitionValues": {}, "size": 9, "modificationTime": 1, "dataChange": True}
    actions = {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}, "metaData": metadata}
    lines = (json.dumps({name: action}) for name, action in (actions | {"add": add}).items())
    write(f"t/_delta_log/{0:020}.json", "\n".join(lines))
    first, second = rows_of("t")
    assert (first["items"][0], first["by_key"], first["weight"]) == (
        {"sku": "a"},
        {"k": {"sku": "b"}},
        0.5,
    )
    assert (second["at"], "items" in second) == ("1970-01-01T00:00:00.000002+00:00", False)


@pytest.mark.parametrize("feature", ["madeUp", "catalogManaged"])
def test_a_feature_that_cannot_be_read_is_named(feature, sandbox):
    table = Delta()
    table.append(orders(range(3)))
    features = {"readerFeatures": [feature], "writerFeatures": [feature, "inCommitTimestamp"]}
    table.commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})
    run = send(sandbox, table.path)
    assert (run.code, sandbox.events) == (2, [])
    assert feature.lower() in run.text.lower().replace("-", "")


@pytest.mark.long
def test_on_s3(s3, s3_url, sandbox):
    options = {"AWS_ENDPOINT_URL": s3_url, "AWS_ALLOW_HTTP": "true", "AWS_REGION": "us-east-1"}
    table = Delta(f"s3://{s3.bucket}/orders", options)
    table.append(orders(range(20)))
    table.delete([5])
    send(sandbox, table.path).expect(delivered=19)
    table.compact()
    table.append(orders(range(20, 25)))
    send(sandbox, f"{table.path}/").expect(exit_code=0, delivered=5)
    assert numbers(sandbox.events) == table.live()


@pytest.mark.long
@pytest.mark.parametrize("has_sidecar", [False, True])
def test_on_gcs_from_a_checkpoint_whose_commits_are_gone(bucket, has_sidecar):
    table = Delta()
    table.append(orders(range(20)))
    table.mark_deleted({1})
    table.table.create_checkpoint()
    table.mark_deleted({2})
    log = Path(table.path, "_delta_log")
    if has_sidecar:
        [classic] = log.glob("*.checkpoint.parquet")
        stored, features = pq.read_table(classic), ["deletionVectors", "v2Checkpoint"]
        (log / "_sidecars").mkdir()
        pq.write_table(stored.select(["add", "remove"]), sidecar := log / "_sidecars/files.parquet")
        first = (log / f"{0:020}.json").read_text().splitlines()
        protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
        size = sidecar.stat().st_size
        actions = [
            {"checkpointMetadata": {"version": 2}},
            {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}},
            {"sidecar": {"path": sidecar.name, "sizeInBytes": size, "modificationTime": T0}},
            *(line for line in first if "metaData" in line),
        ]
        write_jsonl(log / f"{2:020}.checkpoint.{uuid.uuid4()}.json", actions)
        classic.unlink()
    for path in Path(table.path).glob("**/*"):
        if path.is_file() and not path.name.endswith(tuple(f"{n:020}.json" for n in range(3))):
            name = path.relative_to(table.path).as_posix()
            bucket.blob(f"orders/{name}").upload_from_string(path.read_bytes())
    run = ampfill("check", "--input", f"{bucket.url}/orders")
    assert numbers(run.events) == [0, *range(3, 20)]
