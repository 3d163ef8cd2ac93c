"""Avro's binary encoding, read by Python code that is written for the schema.

On a nested export this is several times as fast as fastavro, which looks at the schema again for
every value. Nothing of the file enters the code except as a quoted literal.
"""

import json
import struct
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from transforms.core import scalars
from transforms.core.records import Row
from transforms.core.rows import HAS_FLOAT32
from transforms.read.formats.avro.values import converter_of, read_long

MISMATCH = "a block does not match the schema"
_FREE_VALUES = 1_000_000
_FREE_VALUES_A_ROW = 200

# Each reads one value from `data` at `at` into {0}, and moves on.
_LONG = ["n = data[at]; at += 1", "if n < 128: {0} = n >> 1 ^ -(n & 1)"]
_LONG += ["else: {0}, at = read_long(data, at - 1)"]
_SIZE = ["n = data[at]; at += 1", "if n & 129: n, at = read_size(data, at - 1)", "else: n >>= 1"]
_PRIMITIVES = {
    "null": ["{0} = None; block.count_free()"],
    "boolean": ["{0} = data[at] != 0; at += 1"],
    "int": _LONG,
    "long": _LONG,
    "float": ["{0} = block.single(read_float(data, at)[0]); at += 4"],
    "double": ["{0} = read_double(data, at)[0]; at += 8"],
    "bytes": [*_SIZE, "{0} = data[at : (at := at + n)]"],
    "string": [*_SIZE, "{0} = data[at : (at := at + n)].decode('utf-8', 'surrogateescape')"],
}


def _read_size(data: bytes, at: int) -> tuple[int, int]:
    size, at = read_long(data, at)
    if size < 0:
        raise ValueError(MISMATCH)
    return size, at


class Block:
    """The rows of one block, and the warnings that they raise."""

    def __init__(self, data: bytes, length: int) -> None:
        self.data, self.length = data, length
        self.notes: Counter[str] = Counter()
        # A null or an empty record takes no bytes, so a tiny block could hold endless numbers.
        self._free = min(_FREE_VALUES + _FREE_VALUES_A_ROW * length, 20 * _FREE_VALUES)

    def rows(self, schema: bytes) -> list[Row]:
        """Raises ValueError."""
        read, rows, at = reader_for(schema), [], 0
        try:
            for _ in range(self.length):
                row, at = read(self.data, at, self)
                rows.append(row)
        except (IndexError, struct.error, RecursionError):
            raise ValueError(MISMATCH) from None
        if at != len(self.data):
            raise ValueError(MISMATCH)
        return rows

    def binary(self, data: bytes) -> str:
        return scalars.bytes_text(data, self.notes)

    def single(self, number: float) -> float:
        self.notes[HAS_FLOAT32] = 1
        return scalars.short_float(number)

    def count_free(self) -> None:
        self._free -= 1
        if self._free < 0:
            raise ValueError("a block claims millions of empty values")

    def run_at(self, at: int) -> tuple[int, int]:
        """How many items of an array or a map come next, and where."""
        count, at = read_long(self.data, at)
        if abs(count) > len(self.data) + self._free:
            raise ValueError("a block claims millions of empty values")
        return abs(count), read_long(self.data, at)[1] if count < 0 else at


@lru_cache(maxsize=16)
def reader_for(schema: bytes) -> Callable[[bytes, int, Block], tuple[Row, int]]:
    """Raises many types for a schema that is not valid."""
    writer = _Writer()
    name = writer.function_for(json.loads(schema), "")
    exec("\n".join(writer.lines), writer.names)
    return writer.names[name]  # type: ignore[no-any-return]


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[str, Any] = {
            "read_long": read_long,
            "read_size": _read_size,
            "read_float": struct.Struct("<f").unpack_from,
            "read_double": struct.Struct("<d").unpack_from,
        }
        self._defined: dict[str, list[str]] = {}
        """By a type's full name, the lines that read it."""

    def function_for(self, schema: dict[str, Any], space: str) -> str:
        """For a record, an array or a map."""
        function, kind = self._name_for(None), schema["type"]
        if kind in ("array", "map"):
            item = self._reading(schema["items" if kind == "array" else "values"], space, "item")
            key = self._reading("string", space, "key") if kind == "map" else []
            keep = "found[key] = item" if key else "found.append(item)"
            body = [
                f"found = {'{}' if key else '[]'}",
                "while data[at]:",
                " count, at = block.run_at(at)",
                " for _ in range(count):",
                *(f"  {line}" for line in (*key, *item, keep)),
                "return found, at + 1",
            ]
        else:
            space = self._define(schema, space, [f"{{0}}, at = {function}(data, at, block)"])
            fields = {f"v{number}": field for number, field in enumerate(schema["fields"])}
            body = [s for to, one in fields.items() for s in self._reading(one["type"], space, to)]
            pairs = ", ".join(f"{str(one['name'])!a}: {to}" for to, one in fields.items())
            body = [*(body or ["block.count_free()"]), f"return {{{pairs}}}, at"]
        self.lines += [f"def {function}(data, at, block):", *(f" {line}" for line in body)]
        return function

    def _reading(self, schema: Any, space: str, target: str) -> list[str]:
        return [line.format(target) for line in self._steps(schema, space)]

    def _steps(self, schema: Any, space: str) -> list[str]:
        if isinstance(schema, list):
            return self._union(schema, space)
        schema = {"type": schema} if isinstance(schema, str) else schema
        kind = schema["type"]
        if not isinstance(kind, str):
            return self._steps(kind, space)
        if kind in ("record", "error", "array", "map"):
            return [f"{{0}}, at = {self.function_for(schema, space)}(data, at, block)"]
        if kind == "enum":
            steps = [*_SIZE, f"{{0}} = {self._name_for(tuple(schema['symbols']))}[n]"]
        elif kind == "fixed":
            size = abs(int(schema["size"]))
            steps = [
                f"{{0}} = data[at : (at := at + {size})]",
                *["block.count_free()"] * (not size),
            ]
        elif kind in _PRIMITIVES:
            steps = _PRIMITIVES[kind]
        elif found := self._defined.get(f"{space}.{kind}".lstrip(".")) or self._defined.get(kind):
            return found
        else:
            raise ValueError(f"its type {kind!r} is unknown")
        if convert := converter_of(schema):
            steps = [*steps, f"{{0}} = {self._name_for(convert)}({{0}})"]
        elif kind in ("bytes", "fixed"):
            steps = [*steps, "{0} = block.binary({0})"]
        if kind in ("enum", "fixed"):
            self._define(schema, space, steps)
        return steps

    def _union(self, branches: list[Any], space: str) -> list[str]:
        is_short = len(branches) <= 64  # Its number then takes one byte, in which it is doubled.
        lines = ["n = data[at]; at += 1"] if is_short else [*_SIZE, "n *= 2"]
        for number, branch in enumerate(branches):
            steps = ["{0} = None"] if branch == "null" else self._steps(branch, space)
            lines += [f"{'el' * bool(number)}if n == {2 * number}:", *(f" {one}" for one in steps)]
        return [*lines, f"{'else: ' * bool(branches)}raise IndexError"]

    def _define(self, schema: dict[str, Any], space: str, steps: list[str]) -> str:
        """Gives the namespace of what is inside it."""
        name, space = schema["name"], schema.get("namespace", space)
        full = f"{space}.{name}" if space and "." not in name else name
        self._defined[full] = steps
        return str(full.rpartition(".")[0])

    def _name_for(self, value: object) -> str:
        name = f"name{len(self.names)}"
        self.names[name] = value
        return name
