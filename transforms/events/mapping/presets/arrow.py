"""Taking values out of Arrow columns many at a time, for presets that have a fast path.

Anything unusual raises Unsupported, and the rows are then mapped one by one.
"""

from collections.abc import Iterable, Sequence
from itertools import islice, repeat
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from transforms.core.records import Row
from transforms.events.mapping.columns import Columns


class Unsupported(Exception):
    pass


class Values(NamedTuple):
    """A column as Python objects, with None wherever it is not filled."""

    objects: NDArray[np.object_]
    is_filled: NDArray[np.bool_]

    def otherwise(self, other: "Values") -> "Values":
        objects = np.where(self.is_filled, self.objects, other.objects)
        return Values(objects, self.is_filled | other.is_filled)

    def where(self, wanted: NDArray[np.bool_]) -> "Values":
        return Values(np.where(wanted, self.objects, np.array(None)), self.is_filled & wanted)


def no_values(length: int) -> Values:
    return Values(np.empty(length, object), np.zeros(length, bool))


def values_of(
    array: pa.Array, absent: Sequence[str] = (), blanks_are_absent: bool = False
) -> Values:
    if array.null_count == len(array):
        return no_values(len(array))
    if array.type in (pa.string(), pa.large_string()):
        # Exports repeat their texts, so each is made, and judged, only once.
        coded = array.dictionary_encode()
        texts = coded.dictionary.to_numpy(zero_copy_only=False).tolist()
        if absent or blanks_are_absent:
            texts = [
                None if t in absent or (blanks_are_absent and not t.strip()) else t for t in texts
            ]
        known, places = np.array([*texts, None], object), coded.indices.fill_null(-1).to_numpy()
        return Values(known[places], np.not_equal(known, np.array(None))[places])
    is_float = pa.types.is_float64(array.type)
    if not (pa.types.is_integer(array.type) or (is_float and pc.all(pc.is_finite(array)).as_py())):
        raise Unsupported
    values = no_values(len(array))
    values.is_filled[:] = array.is_valid().to_numpy(zero_copy_only=False)
    values.objects[values.is_filled] = array.drop_null().to_numpy()
    return values


def converted(array: pa.Array, kind: pa.DataType) -> pa.Array:
    """A column of numbers as floats, or of whole numbers as it is."""
    if array.null_count == len(array) or array.type == kind:
        return array
    if not pa.types.is_integer(array.type):
        raise Unsupported
    return array.cast(kind)


def children_of(array: pa.Array) -> dict[str, pa.Array]:
    if not pa.types.is_struct(array.type):
        raise Unsupported
    return dict(zip((field.name for field in array.type), array.flatten(), strict=True))


def items_of(array: pa.Array) -> tuple[dict[str, pa.Array], NDArray[np.int64]]:
    """For a column of lists of records: the records' fields, and how many each row has."""
    if array.null_count == len(array):
        return {}, np.zeros(len(array), np.int64)
    if not (pa.types.is_list(array.type) or pa.types.is_large_list(array.type)):
        raise Unsupported
    records = array.flatten()
    if records.null_count:
        raise Unsupported
    lengths = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
    return children_of(records) if len(records) else {}, lengths


class Entries(NamedTuple):
    """Keys with values, each of a row."""

    rows: NDArray[np.int64]
    keys: NDArray[np.object_]
    values: NDArray[np.object_]


def entries_of(key: str, values: Values) -> Entries:
    rows = np.flatnonzero(values.is_filled)
    return Entries(rows, np.array([key], object).repeat(len(rows)), values.objects[rows])


def objects_of(parts: Iterable[Entries], length: int) -> list[Row]:
    """A dict for each row. For one key, a later part wins."""
    nothing = entries_of("", no_values(0))
    rows, keys, values = map(np.concatenate, zip(nothing, *parts, strict=True))
    order = np.argsort(rows.astype(np.min_scalar_type(length)), kind="stable")
    pairs = zip(keys[order].tolist(), values[order].tolist(), strict=True)
    return list(map(dict, map(islice, repeat(pairs), np.bincount(rows, minlength=length).tolist())))


class ArrowColumns:
    """Finds the same column for a path as a row would, and notes it as used."""

    def __init__(self, batch: Any, columns: Columns) -> None:
        self._batch = batch
        self._columns = columns
        self._children: dict[str, dict[str, pa.Array]] = {}
        self.length: int = batch.num_rows
        self.used: set[str] = set()

    def array(self, path: str) -> pa.Array:
        located = self._columns.locate(path)
        if located is None:
            return pa.nulls(self.length)
        head, *keys = path.split(".")
        if located.column != head or head not in self._batch.schema.names:
            raise Unsupported
        self.used.add(head)
        array = self._batch.column(head)
        for key in keys:
            if array.null_count == len(array):
                break
            if head not in self._children:
                self._children[head] = children_of(array)
            if any("." in name for name in self._children[head]):
                raise Unsupported
            array, head = self._children[head].get(key, pa.nulls(self.length)), f"{head}.{key}"
        return array

    def first(self, paths: Sequence[str], absent: Sequence[str] = (), kind: Any = None) -> Values:
        """The first that is filled, unless that is one of `absent`."""
        arrays = [self.array(path) for path in paths]
        arrays = [
            converted(one, kind) if kind else one for one in arrays if one.null_count < len(one)
        ]
        if len(arrays) == 1:
            return values_of(arrays[0], absent, blanks_are_absent=True)
        found = no_values(self.length)
        for array in arrays:
            found = found.otherwise(values_of(array, blanks_are_absent=True))
        for text in absent if arrays else ():
            found = found.where(np.not_equal(found.objects, np.array(text, object)))
        return found
