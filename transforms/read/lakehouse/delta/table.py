"""A Delta table's snapshot."""

import json
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from deltalake import DeltaTable
from deltalake.schema import PrimitiveType

from transforms.core.names import fold, listed
from transforms.read.lakehouse.delta.deletion_vectors import DeletionVector
from transforms.read.lakehouse.delta.log import RECENT_COMMITS, with_local_log
from transforms.read.lakehouse.fields import Field
from transforms.read.lakehouse.snapshot import (
    DataFile,
    Loader,
    Snapshot,
    as_path,
    cannot_read,
    check_store,
    reading_metadata,
)
from transforms.runtime import storage

_NEWEST_READER_VERSION = 3
_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint"),
    *("vacuumProtocolCheck", "variantShredding", "variantType"),
}
"""Those that ampfill's readers honour. Another might hide rows, even if deltalake takes it."""
_OF_A_FILE = ("path", "size_bytes", "modification_time", "num_records", "deletion_vector")
_VECTOR = ("storageType", "pathOrInlineDv", "offset", "sizeInBytes", "cardinality")
_ABSOLUTE = re.compile(r"/|[a-z][a-z\d]*:/")


def load(folder: str, version: int | None = None) -> Snapshot:
    with reading_metadata(folder, "deltalake"), with_local_log(folder, version) as local:
        table = DeltaTable(local, version)
        _check_protocol(folder, table)
        fields = _fields_of(table)
        files = list(_files_in(folder, pa.table(table.get_add_actions())))
        has_updates = any(map(_updates_rows, table.history(RECENT_COMMITS)))
    again = Loader("delta.table:load", (folder, table.version()))
    return Snapshot(folder, str(table.metadata().id), fields, files, again, has_updates)


def _updates_rows(commit: dict[str, Any]) -> bool:
    """A MERGE may only insert. Writers spell the names of their metrics in different ways."""
    counts = {fold(name): count for name, count in (commit.get("operationMetrics") or {}).items()}
    name = {"UPDATE": "numupdatedrows", "MERGE": "numtargetrowsupdated"}.get(
        commit.get("operation", "")
    )
    return name is not None and str(counts.get(name)) != "0"


def _check_protocol(folder: str, table: DeltaTable) -> None:
    protocol = table.protocol()
    if protocol.min_reader_version > _NEWEST_READER_VERSION:
        raise cannot_read(folder, f"Delta's reader version {protocol.min_reader_version}")
    features = protocol.reader_features or ()
    if unknown := [one for one in features if one.removesuffix("-preview") not in _FEATURES]:
        raise cannot_read(folder, f"Delta's {listed(unknown)}")


def _fields_of(table: DeltaTable) -> tuple[Field, ...]:
    metadata = table.metadata()
    mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    fields = _typed(Field("", None, ()), json.loads(table.schema().to_json()), mode).children
    # The log has a partition's value, whatever the file holds.
    return tuple(
        one._replace(id=None, stored_names=()) if one.name in metadata.partition_columns else one
        for one in fields
    )


def _field(described: dict[str, Any], mode: str) -> Field:
    name, notes = described["name"], described["metadata"]
    number = notes["delta.columnMapping.id"] if mode == "id" else None
    stored = name if mode == "none" else notes.get("delta.columnMapping.physicalName", name)
    return _typed(Field(name, number, (stored,)), described["type"], mode)


def _typed(field: Field, kind: Any, mode: str) -> Field:
    if isinstance(kind, str):
        is_as_stored = kind in ("variant", "void")
        return field if is_as_stored else field._replace(type=_arrow_type(kind))
    if kind["type"] == "struct":
        return field._replace(children=tuple(_field(one, mode) for one in kind["fields"]))
    parts = [kind[part] for part in ("elementType", "keyType", "valueType") if part in kind]
    return field._replace(children=tuple(_typed(field, part, mode) for part in parts))


def _arrow_type(name: str) -> pa.DataType:
    return pa.field(PrimitiveType(name).to_arrow()).type


def _files_in(folder: str, actions: pa.Table) -> Iterator[DataFile]:
    adds = actions.select([name for name in actions.schema.names if name in _OF_A_FILE]).to_pylist()
    both = zip(adds, _partitions_in(actions), strict=True)
    for add, partition in sorted(
        both, key=lambda one: (one[0]["modification_time"], one[0]["path"])
    ):
        vector, path = add.get("deletion_vector"), unquote(add["path"])
        path = as_path(path) if _ABSOLUTE.match(add["path"]) else storage.join(folder, path)
        deletes = (DeletionVector(folder, *map(vector.get, _VECTOR)),) if vector else ()
        size, rows = add["size_bytes"], add["num_records"]
        yield DataFile(check_store(folder, path), size, rows, partition, deletes)


def _partitions_in(actions: pa.Table) -> list[dict[str, Any]]:
    if "partition" not in actions.schema.names:
        return [{}] * len(actions)
    stored = actions["partition"].combine_chunks()
    # As numbers, since Python has no years past 9999.
    columns = [
        one.view(f"int{one.type.bit_width}") if pa.types.is_temporal(one.type) else one
        for one in stored.flatten()
    ]
    return list(pa.table(columns, stored.type.names).to_pylist())
