"""Python code written for one Avro schema, which reads a value of each type or passes over it.

Passing over a row checks it as reading would, and notes where each field and item begins.
columns.py then reads whole columns from those offsets. fastavro would make an object of every
value, and a run on GA4's export then takes over twice as long (docs/performance.md). Nothing of the
file enters the code except as a quoted literal.
"""

import json
import re
import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, NamedTuple
from uuid import UUID

from ampfill.transforms.core import scalars
from ampfill.transforms.core.rows import HAS_FLOAT32
from ampfill.transforms.core.scalars import Row

MISMATCH = "a block does not match the schema"
_TICKS = {"millis": 1_000, "micros": 1_000_000, "nanos": 1_000_000_000}


def _decimal(data: bytes, scale: int) -> object:
    return scalars.decimal_value(Decimal(f"{int.from_bytes(data, signed=True)}E{-scale}"))


def _big_decimal(data: bytes) -> object:
    """Read a big decimal: the unscaled value as Avro bytes, then the scale as an Avro int."""
    size, start = read_long(data, 0)
    return _decimal(data[start : start + size], read_long(data, start + size)[0])


def _duration(data: bytes) -> dict[str, int]:
    return dict(zip(("months", "days", "milliseconds"), struct.unpack("<III", data), strict=True))


_CONVERTERS: dict[tuple[str, str], Callable[[Any], object]] = {
    ("int", "date"): scalars.date_text,
    ("int", "time-millis"): partial(scalars.time_text, per_second=1_000),
    ("long", "time-micros"): partial(scalars.time_text, per_second=1_000_000),
    **{
        ("long", f"{prefix}timestamp-{unit}"): partial(
            scalars.timestamp_text, per_second=per_second, utc=not prefix
        )
        for unit, per_second in _TICKS.items()
        for prefix in ("", "local-")
    },
    ("bytes", "big-decimal"): _big_decimal,
    ("fixed", "uuid"): lambda data: str(UUID(bytes=data)),
    ("fixed", "duration"): _duration,
}


def converter_of(schema: dict[str, Any]) -> Callable[[Any], object] | None:
    kind, logical = schema["type"], str(schema.get("logicalType"))
    if logical == "decimal" and kind in ("bytes", "fixed"):
        return partial(_decimal, scale=schema.get("scale", 0))
    return _CONVERTERS.get((kind, logical))


def read_long(data: bytes, at: int) -> tuple[int, int]:
    """Read a zigzag varint, and return it with the position after it."""
    value = 0
    for count, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), at + count + 1
    raise ValueError("a length cannot be read")


def read_size(data: bytes, at: int) -> tuple[int, int]:
    size, at = read_long(data, at)
    if size < 0:
        raise ValueError(MISMATCH)
    return size, at


Steps = Sequence[str]
"""Lines of code that handle the value in `data` at `at`. Those that read it assign to {0}."""

_LONG = ["n = data[at]; at += 1", "if n < 128: {0} = n >> 1 ^ -(n & 1)"]
_LONG += ["else: {0}, at = read_long(data, at - 1)"]
_SIZE = ["n = data[at]; at += 1", "if n & 129: n, at = read_size(data, at - 1)", "else: n >>= 1"]
_READS = {
    "null": ["{0} = None; block.count_free()"],
    "boolean": ["{0} = data[at] != 0; at += 1"],
    "int": _LONG,
    "long": _LONG,
    "float": ["{0} = block.single(read_float(data, at)[0]); at += 4"],
    "double": ["{0} = read_double(data, at)[0]; at += 8"],
    "bytes": [*_SIZE, "{0} = data[at : (at := at + n)]"],
    "string": [*_SIZE, "{0} = data[at : (at := at + n)].decode('utf-8', 'surrogateescape')"],
}
_PASSES = {
    "boolean": ["at += 1"],
    **dict.fromkeys(
        ("int", "long"), ("at = at + 1 if data[at] < 128 else varint(data, at).end()",)
    ),
    "double": ["at += 8"],
    "string": [
        "if (n := data[at]) & 129: n, at = read_size(data, at); at += n",
        "else: at += (n >> 1) + 1",
    ],
}
_RUNS = ["while data[at]:", " count, at = block.run_at(at)", " for _ in range(count):"]


class Type(NamedTuple):
    kind: str
    """The type's name in the schema, or "other" if it is read only one value at a time."""
    reads: Steps
    passes: Steps
    parts: Sequence["Type"] = ()
    """A record's fields, a union's branches, or an array's items."""
    names: Sequence[str] = ()
    table: int = -1
    """The number of its table of offsets.

    A record's table has a line for each record, of where it and its fields begin. An array's has
    one for each item, of where the array and the item begin.
    """


def _other(reads: Steps) -> Type:
    return Type("other", reads, _into("unused", reads))


def _into(target: str, reads: Steps) -> Steps:
    return [line.format(target) for line in reads]


def _indented(steps: Steps, by: int = 1) -> Steps:
    return [" " * by + line for line in steps]


_STRING = Type("string", _READS["string"], _PASSES["string"])


class Decoder:
    def __init__(self, schema: bytes) -> None:
        """Write the code for a schema. One that is not valid raises errors of many types."""
        self.widths: list[int] = []
        """How many offsets a line of each table has."""
        self.is_recursive = False
        self._defined: dict[str, Type] = {}
        self._readers: dict[tuple[str, ...], Callable[..., tuple[Any, int]]] = {}
        self._names: dict[str, Any] = {
            "read_long": read_long,
            "read_size": read_size,
            "read_float": struct.Struct("<f").unpack_from,
            "read_double": struct.Struct("<d").unpack_from,
            "varint": re.compile(rb"[\x80-\xff]{1,9}[\x00-\x7f]").match,
        }
        self.row = self._record(json.loads(schema), "")
        self.pass_rows = self._function(
            ["for _ in range(block.length):", *_indented(self.row.passes), "return at"]
        )

    def reader_of(self, kind: Type) -> Callable[..., tuple[Any, int]]:
        """Return the function that reads a type.

        Like `pass_rows`, it takes data, an offset and a Block.
        """
        if (steps := tuple(kind.reads)) not in self._readers:
            self._readers[steps] = self._function([*_into("found", steps), "return found, at"])
        return self._readers[steps]

    def _type(self, schema: Any, space: str) -> Type:
        if isinstance(schema, list):
            return self._union(schema, space)
        schema = {"type": schema} if isinstance(schema, str) else schema
        kind = schema["type"]
        if not isinstance(kind, str):
            return self._type(kind, space)
        if kind in ("record", "error"):
            return self._record(schema, space)
        if kind in ("array", "map"):
            return self._collection(schema, space)
        if kind in ("enum", "fixed", *_READS):
            return self._scalar(schema, space)
        if not (found := self._defined.get(f"{space}.{kind}".lstrip("."), self._defined.get(kind))):
            raise ValueError(f"its type {kind!r} is unknown")
        self.is_recursive |= found.kind == "unfinished"
        return found

    def _scalar(self, schema: dict[str, Any], space: str) -> Type:
        kind = schema["type"]
        if kind == "enum":
            reads = [*_SIZE, f"{{0}} = {self._name_for(tuple(schema['symbols']))}[n]"]
        elif kind == "fixed":
            size = abs(int(schema["size"]))
            reads = [f"{{0}} = data[at : (at := at + {size})]"] + ["block.count_free()"] * (
                not size
            )
        else:
            reads = _READS[kind]
        if convert := converter_of(schema):
            reads = [*reads, f"{{0}} = {self._name_for(convert)}({{0}})"]
        elif kind in ("bytes", "fixed"):
            reads = [*reads, "{0} = block.binary({0})"]
        elif kind in _PASSES:
            return Type(kind, reads, _PASSES[kind])
        if kind in ("enum", "fixed"):
            self._defined[_full_name(schema, space)] = _other(reads)
        return _other(reads)

    def _union(self, branches: list[Any], space: str) -> Type:
        null = Type("null", ["{0} = None"], ["pass"])
        parts = [null if one == "null" else self._type(one, space) for one in branches]
        is_short = len(branches) <= 64  # Its number then takes one byte, in which it is doubled.

        def chosen(steps: list[Steps]) -> Steps:
            lines = ["n = data[at]; at += 1"] if is_short else [*_SIZE, "n *= 2"]
            for number, branch in enumerate(steps):
                lines += [f"{'el' * bool(number)}if n == {2 * number}:", *_indented(branch)]
            return [*lines, f"{'else: ' * bool(steps)}raise IndexError"]

        reads, passes = chosen([one.reads for one in parts]), chosen([one.passes for one in parts])
        return Type("union" if is_short else "other", reads, passes, parts)

    def _record(self, schema: dict[str, Any], space: str) -> Type:
        called, name = self._called("unfinished"), _full_name(schema, space)
        self._defined[name] = called.type
        fields = [self._type(one["type"], name.rpartition(".")[0]) for one in schema["fields"]]
        names = [str(one["name"]) for one in schema["fields"]]
        reads = [] if fields else ["block.count_free()"]
        passes = ["start = at", *reads]
        for number, field in enumerate(fields):
            reads += _into(f"v{number}", field.reads)
            passes += [f"v{number} = at", *field.passes]
        pairs = ", ".join(f"{one!a}: v{number}" for number, one in enumerate(names))
        passes.append(self._noting("start", *(f"v{number}" for number in range(len(fields)))))
        self._function([*reads, f"return {{{pairs}}}, at"], called.reader)
        self._function([*passes, "return at"], called.passer)
        self._defined[name] = found = called.type._replace(
            kind="record", parts=fields, names=names, table=len(self.widths) - 1
        )
        return found

    def _collection(self, schema: dict[str, Any], space: str) -> Type:
        is_map = schema["type"] == "map"
        item = self._type(schema["values" if is_map else "items"], space)
        called, value = self._called("other" if is_map else "array"), _into("item", item.reads)
        if is_map:
            empty, reads = "{}", [*_into("key", _STRING.reads), *value, "found[key] = item"]
            passes = [*_STRING.passes, *item.passes]
        else:
            empty, reads = "[]", [*value, "found.append(item)"]
            passes = [self._noting("start", "at"), *item.passes]
        reads = [f"found = {empty}", *_RUNS, *_indented(reads, 2), "return found, at + 1"]
        self._function(reads, called.reader)
        self._function(
            ["start = at", *_RUNS, *_indented(passes, 2), "return at + 1"], called.passer
        )
        return called.type._replace(parts=[item], table=len(self.widths) - 1)

    def _called(self, kind: str) -> "_Called":
        reader, passer = self._name_for(None), self._name_for(None)
        call = "(data, at, block)"
        return _Called(
            reader, passer, Type(kind, [f"{{0}}, at = {reader}{call}"], [f"at = {passer}{call}"])
        )

    def _noting(self, *places: str) -> str:
        """Write the line of code that adds these values to a new table."""
        self.widths.append(len(places))
        pack = self._name_for(struct.Struct(f"{len(places)}I").pack)
        return f"block.tables[{len(self.widths) - 1}] += {pack}({', '.join(places)})"

    def _function(self, body: Steps, name: str = "") -> Any:
        name = name or self._name_for(None)
        exec("\n".join([f"def {name}(data, at, block):", *_indented(body)]), self._names)
        return self._names[name]

    def _name_for(self, value: object) -> str:
        name = f"name{len(self._names)}"
        self._names[name] = value
        return name


class _Called(NamedTuple):
    """A type whose steps call two functions."""

    reader: str
    passer: str
    type: Type


def _full_name(schema: dict[str, Any], space: str) -> str:
    name, space = schema["name"], schema.get("namespace", space)
    return str(f"{space}.{name}" if space and "." not in name else name)


decoder_for = lru_cache(maxsize=16)(Decoder)


_FREE_VALUES = 1_000_000
_FREE_VALUES_A_ROW = 200


class Block:
    def __init__(self, data: bytes, length: int) -> None:
        self.data, self.length = data, length
        self.notes: Counter[str] = Counter()
        """The warnings that the decoded values raise."""
        self.tables: defaultdict[int, bytearray] = defaultdict(bytearray)
        # A null or an empty record takes no bytes, so a tiny block could hold endless numbers.
        self.free: float = min(_FREE_VALUES + _FREE_VALUES_A_ROW * length, 20 * _FREE_VALUES)

    def scan(self, decoder: Decoder) -> None:
        """Fill in `tables` and `notes`. Raises ValueError, or whatever a converter raises."""
        with _as_mismatch():
            if decoder.pass_rows(self.data, 0, self) != len(self.data):
                raise ValueError(MISMATCH)

    def rows(self, decoder: Decoder) -> list[Row]:
        """Read the block's rows as Python values. It raises as `scan` does."""
        read, rows, at = decoder.reader_of(decoder.row), [], 0
        with _as_mismatch():
            for _ in range(self.length):
                row, at = read(self.data, at, self)
                rows.append(row)
        if at != len(self.data):
            raise ValueError(MISMATCH)
        return rows

    def binary(self, data: bytes) -> str:
        return scalars.bytes_text(data, self.notes)

    def single(self, number: float) -> float:
        self.notes[HAS_FLOAT32] = 1
        return scalars.short_float(number)

    def count_free(self) -> None:
        self.free -= 1
        if self.free < 0:
            raise ValueError("a block claims millions of empty values")

    def run_at(self, at: int) -> tuple[int, int]:
        """Return how many items of an array or a map come next, and where they start."""
        if not self.data[at] & 129:
            return self.data[at] >> 1, at + 1
        count, at = read_long(self.data, at)
        if abs(count) > len(self.data) + self.free:
            raise ValueError("a block claims millions of empty values")
        return abs(count), read_long(self.data, at)[1] if count < 0 else at


@contextmanager
def _as_mismatch() -> Iterator[None]:
    try:
        yield
    except (IndexError, AttributeError, struct.error, RecursionError):
        raise ValueError(MISMATCH) from None
