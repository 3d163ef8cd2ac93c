"""One block of an Avro file, as the decoder's code sees it."""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from transforms.core import scalars
from transforms.core.rows import HAS_FLOAT32
from transforms.core.scalars import Row
from transforms.read.formats.avro.decoder import Decoder
from transforms.read.formats.avro.values import MISMATCH, read_long

_FREE_VALUES = 1_000_000
_FREE_VALUES_A_ROW = 200


class Block:
    def __init__(self, data: bytes, length: int) -> None:
        self.data, self.length = data, length
        self.notes: Counter[str] = Counter()
        """The warnings that its values raise."""
        self.tables: defaultdict[int, bytearray] = defaultdict(bytearray)
        # A null or an empty record takes no bytes, so a tiny block could hold endless numbers.
        self.free: float = min(_FREE_VALUES + _FREE_VALUES_A_ROW * length, 20 * _FREE_VALUES)

    def scan(self, decoder: Decoder) -> None:
        """Fills in `tables` and `notes`. Raises ValueError, or what a converter does."""
        with _as_mismatch():
            if decoder.pass_rows(self.data, 0, self) != len(self.data):
                raise ValueError(MISMATCH)

    def rows(self, decoder: Decoder) -> list[Row]:
        """Raises as `scan` does."""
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
        """How many items of an array or a map come next, and where."""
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
