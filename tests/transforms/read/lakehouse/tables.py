"""Tables that the two libraries write. Neither writes a list of deleted rows, so that is here."""

import base64
import json
import os
import string
import struct
import uuid
import zlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.expressions import In
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.update.snapshot import _FastAppendFiles
from pyroaring import BitMap64

from tests.support import T0

SCHEMA = pa.schema(
    {
        "n": pa.int64(),
        "event_type": pa.string(),
        "device_id": pa.string(),
        "time": pa.timestamp("us", "UTC"),
        "shop": pa.string(),
        "note": pa.string(),
    }
)
KEYED = """
key: [n]
event_type: event_type
device_id: device_id
time: time
event_properties: {fields: [n, shop, note]}
"""
_BASE85 = (
    string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~"
)
_Z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"


def orders(numbers, note="new"):
    return pa.Table.from_pylist(
        [
            {
                "n": n,
                "event_type": "Ordered",
                "device_id": f"device-{n % 40:05}",
                "time": (T0 + n * 1000) * 1000,
                "shop": ("north", "süd/1", None)[n % 3],
                "note": note,
            }
            for n in numbers
        ],
        SCHEMA,
    )


def places_of(numbers, path):
    stored = pq.ParquetFile(path).read(["n"])[0].to_pylist()
    return [place for place, n in enumerate(stored) if n in numbers]


def z85(data):
    return base64.b85encode(data, pad=True).decode().translate(str.maketrans(_BASE85, _Z85))


class Delta:
    def __init__(self, path="orders", storage_options=None):
        self.path = path if "://" in path else os.path.abspath(path)
        self._options = storage_options
        settings = {"delta.enableDeletionVectors": "true"}
        self.append(orders([]), partition_by=["shop"], configuration=settings)

    @property
    def table(self):
        return DeltaTable(self.path, storage_options=self._options)

    def live(self):
        return sorted(pa.table(self.table.scan(["n"]))[0].to_pylist())

    def data_files(self):
        return self.table.file_uris()

    def append(self, rows, **how):
        write_deltalake(self.path, rows, mode="append", storage_options=self._options, **how)

    def delete(self, numbers):
        self.table.delete(f"n IN ({', '.join(map(str, numbers))})")

    def update(self, numbers, note):
        chosen = f"n IN ({', '.join(map(str, numbers))})"
        self.table.update(new_values={"note": note}, predicate=chosen)

    def compact(self):
        self.table.optimize.compact()
        self.table.create_checkpoint()

    def vacuum(self):
        self.table.vacuum(0, dry_run=False, enforce_retention_duration=False)

    def mark_deleted(self, numbers, storage_type="u"):
        table, actions = self.table, []
        kept = pa.table(table.deletion_vectors()).to_pylist()
        before = {Path(one["filepath"]).name: one["selection_vector"] for one in kept}
        adds = pa.table(table.get_add_actions()).to_pylist()
        for add, path in zip(adds, table.file_uris(), strict=True):
            if places := places_of(numbers, path):
                places += [n for n, live in enumerate(before.get(Path(path).name, ())) if not live]
                file = {
                    "path": add["path"],
                    "partitionValues": add["partition"],
                    "size": add["size_bytes"],
                    "dataChange": True,
                }
                added = {
                    "modificationTime": add["modification_time"],
                    "stats": json.dumps({"numRecords": add["num_records"], "tightBounds": False}),
                    "deletionVector": self._vector(BitMap64(places), storage_type),
                }
                removed = {"deletionVector": add.get("deletion_vector"), "deletionTimestamp": T0}
                actions += [{"remove": file | removed}, {"add": file | added}]
        self.commit(*actions or [{"commitInfo": {}}])

    def commit(self, *actions):
        log = Path(self.path, "_delta_log", f"{self.table.version() + 1:020}.json")
        log.write_text("".join(f"{json.dumps(action)}\n" for action in actions))

    def _vector(self, places, storage_type):
        data, name = struct.pack("<I", 1_681_511_377) + places.serialize(), uuid.uuid4()
        vector = {"storageType": storage_type, "sizeInBytes": len(data), "cardinality": len(places)}
        if storage_type == "i":
            return vector | {"pathOrInlineDv": z85(data)}
        path = Path(self.path, "ab", f"deletion_vector_{name}.bin")
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"\1" + struct.pack(f">I{len(data)}sI", len(data), data, zlib.crc32(data)))
        place = f"ab{z85(name.bytes)}" if storage_type == "u" else path.as_uri()
        return vector | {"pathOrInlineDv": place, "offset": 1}


class _DeletesWriter(manifest.ManifestWriterV2):
    def content(self):
        return manifest.ManifestContent.DELETES

    @property
    def _meta(self):
        return super()._meta | {"content": "deletes"}


class _AppendDeletes(_FastAppendFiles):
    def new_manifest_writer(self, spec):
        schema = self._transaction.table_metadata.schema()
        return _DeletesWriter(
            spec, schema, self.new_manifest_output(), self._snapshot_id, "deflate"
        )


class Iceberg:
    def __init__(self, schema=SCHEMA, partition="shop", **settings):
        self.settings = {
            "uri": f"sqlite:///{os.path.abspath('catalog.db')}",
            "warehouse": Path("lake").resolve().as_uri(),
        } | settings
        self.catalog = SqlCatalog("lake", **self.settings)
        self.catalog.create_namespace_if_not_exists("shop")
        self.table = self.catalog.create_table("shop.orders", schema)
        self.path = self.table.location().removeprefix("file://")
        if partition:
            self.table.update_spec().add_identity(partition).commit()

    def configure(self, monkeypatch):
        for name, value in self.settings.items():
            variable = name.upper().replace(".", "__").replace("-", "_")
            monkeypatch.setenv(f"PYICEBERG_CATALOG__LAKE__{variable}", value)
        return "iceberg://lake/shop.orders"

    def live(self):
        return sorted(self.table.scan().to_arrow()["n"].to_pylist())

    def data_files(self):
        tasks = self.table.scan().plan_files()
        return [task.file.file_path.removeprefix("file://") for task in tasks]

    def append(self, rows):
        self.table.append(rows)

    def delete(self, numbers):
        self.table.delete(In("n", numbers))

    def update(self, numbers, note):
        self.table.overwrite(orders(numbers, note), In("n", numbers))

    def compact(self):
        self.table.overwrite(self.table.scan().to_arrow())

    def vacuum(self):
        stored = {str(path) for path in Path(self.path).glob("data/**/*.parquet")}
        for path in stored - set(self.data_files()):
            os.remove(path)

    def mark_deleted(self, numbers, content=manifest.DataFileContent.POSITION_DELETES):
        """With a delete file for each partition, which may serve several data files."""
        by_partition = {}
        for file in (task.file for task in self.table.scan().plan_files()):
            for place in places_of(numbers, file.file_path.removeprefix("file://")):
                deleted = {"file_path": file.file_path, "pos": place}
                by_partition.setdefault(file.partition, []).append(deleted)
        with (
            self.table.transaction() as transaction,
            _AppendDeletes(Operation.DELETE, transaction, self.table.io) as snapshot,
        ):
            for partition, deleted in by_partition.items():
                path = Path(self.path, f"{uuid.uuid4()}-deletes.parquet")
                pq.write_table(pa.Table.from_pylist(deleted), path)
                file = manifest.DataFile.from_args(
                    content=content,
                    file_path=path.as_uri(),
                    file_format=manifest.FileFormat.PARQUET,
                    partition=partition,
                    record_count=len(deleted),
                    file_size_in_bytes=path.stat().st_size,
                )
                file.spec_id = self.table.spec().spec_id
                snapshot.append_data_file(file)
