"""A table's columns, and a data file's rows under them.

A file has the names and types of the day when it was written. Its rows must read the same before
and after a compaction has rewritten them.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.types as kinds

_ID_KEYS = (b"PARQUET:field_id", b"iceberg.id")


class Field(NamedTuple):
    name: str
    id: int | None
    """Set where files know their columns by number."""
    stored_names: tuple[str, ...]
    """What a file without numbers may call it."""
    type: pa.DataType | None = None
    """Of a single value. None leaves it as it is stored."""
    children: tuple["Field", ...] = ()
    """A struct's fields, a list's item, or a map's key and value."""
    default: Any = None
    """For a file that is older than the column."""


def under_fields(
    batch: pa.RecordBatch, fields: tuple[Field, ...], partition: Mapping[str, Any]
) -> pa.RecordBatch:
    """Raises ValueError, or one of Arrow's errors, if the file does not fit the table."""
    if not any(one.stored_names for one in fields) and not any(map(_id_of, batch.schema)):
        raise ValueError("its columns have no ids, and the table has no name mapping")
    columns = _members(batch.schema, batch.columns, fields, batch.num_rows, partition)
    return pa.record_batch(columns, [one.name for one in fields])


def _id_of(stored: pa.Field) -> bytes | None:
    return next(filter(None, map((stored.metadata or {}).get, _ID_KEYS)), None)


def _members(
    stored: Iterable[pa.Field],
    arrays: list[pa.Array],
    fields: tuple[Field, ...],
    length: int,
    constants: Mapping[str, Any],
) -> list[pa.Array]:
    pairs = list(zip(stored, arrays, strict=True))
    by_id = {int(found): array for one, array in pairs if (found := _id_of(one))}
    # Spark takes names in any case.
    by_name = {one.name.lower(): a for one, a in pairs} | {one.name: a for one, a in pairs}

    def column(field: Field) -> pa.Array:
        if by_id and field.id is not None:
            array = by_id.get(field.id)
        else:
            names = (*field.stored_names, *map(str.lower, field.stored_names))
            array = next((by_name[name] for name in names if name in by_name), None)
        if array is not None:
            return _conformed(array, field)
        value = constants.get(field.name, field.default)
        return pa.nulls(length) if value is None else _repeated(value, field.type, length)

    return list(map(column, fields))


def _repeated(value: Any, kind: pa.DataType, length: int) -> pa.Array:
    if isinstance(kind, pa.UuidType):
        value, kind = getattr(value, "bytes", value), kind.storage_type
    return pa.repeat(pa.scalar(value, kind), length)


def _conformed(array: pa.Array, field: Field) -> pa.Array:
    stored = array.type
    if not (field.children and kinds.is_nested(stored)):
        return _typed(array, field.type)
    if kinds.is_struct(stored):
        members = _members(stored, array.flatten(), field.children, len(array), {})
        names = [one.name for one in field.children]
        return pa.StructArray.from_arrays(members, names, mask=array.is_null())
    if kinds.is_map(stored):
        keys, items = map(_conformed, (array.keys, array.items), field.children)
        return pa.MapArray.from_arrays(_offsets_of(array), keys, items, mask=array.is_null())
    array = array.cast(pa.large_list(stored.value_field))
    values = _conformed(array.values, field.children[0])
    return pa.LargeListArray.from_arrays(_offsets_of(array), values, mask=array.is_null())


def _offsets_of(array: pa.Array) -> pa.Array:
    """Arrow takes no mask with those of a slice."""
    return pa.array(array.offsets.to_numpy())


def _typed(array: pa.Array, kind: pa.DataType | None) -> pa.Array:
    """Only where the type changes the JSON value. An INT96, for one, does not know its zone."""
    if kind is None or kind == array.type:
        return array
    if kinds.is_timestamp(kind) or kinds.is_floating(kind):
        return array.cast(kind, safe=False)
    if isinstance(kind, pa.UuidType) and array.type == kind.storage_type:
        return pa.ExtensionArray.from_storage(kind, array)
    return array
