"""What a Parquet file says of its columns, beyond the types that Arrow gives them."""

import base64
import contextlib
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from transforms.core.records import Declared
from transforms.read.formats.parquet.batches import FAILURES, Table, table_of

Path = tuple[str, ...]


def described(file: pq.ParquetFile) -> Table:
    schema = file.schema_arrow
    table, leaves = table_of(schema), list(map(file.schema.column, range(len(file.schema))))
    found = _leaves_of(schema, table.names)
    json = [path for path, kind in found if isinstance(kind, pa.JsonType)]
    int96 = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}
    in_utc = _instants(file, table.names) if int96 else []
    declared: list[Declared] = [("json", path) for path in json]
    declared += [("instant", path) for path in in_utc if ".".join(path) in int96]
    intervals = frozenset(leaf.path for leaf in leaves if leaf.converted_type == "INTERVAL")
    return table._replace(intervals=intervals, declared=tuple(declared))


def _instants(file: pq.ParquetFile, names: list[str]) -> list[Path]:
    """INT96 does not say whether it is in UTC. Spark's always is, and Arrow notes a zone."""
    footer = file.metadata.metadata or {}
    if any(key.startswith(b"org.apache.spark.") for key in footer):
        return [path for path, _ in _leaves_of(file.schema_arrow, names)]
    with contextlib.suppress(KeyError, *FAILURES):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(footer[b"ARROW:schema"])))
        return [path for path, kind in _leaves_of(schema, names) if getattr(kind, "tz", None)]
    return []


def _leaves_of(schema: pa.Schema, names: list[str]) -> list[tuple[Path, pa.DataType]]:
    columns = zip(names, schema.types, strict=True)
    return [leaf for name, kind in columns for leaf in _leaves((name,), kind)]


def _leaves(path: Path, kind: pa.DataType) -> Iterator[tuple[Path, pa.DataType]]:
    if pa.types.is_struct(kind):
        for one in kind:
            yield from _leaves((*path, one.name), one.type)
    elif pa.types.is_map(kind):
        yield from _leaves((*path, "*"), kind.item_type)
    elif pa.types.is_nested(kind):
        yield from _leaves((*path, ""), kind.value_type)
    else:
        yield path, kind
