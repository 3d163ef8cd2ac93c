"""A data file's deletion vector, read by the worker that reads the file.

deltalake gives only those of a whole table at once, with a byte for each row.
"""

import base64
import struct
import uuid
import zlib
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
from pyroaring import BitMap64

from ampfill.transforms.read.lakehouse.snapshot import Opener, Positions, as_path
from ampfill.transforms.runtime import storage

_MAGIC = struct.pack("<I", 1_681_511_377)
_UUID_CHARACTERS = 20
_LETTERS = "abcdefghijklmnopqrstuvwxyz"
_Z85_AS_BASE85 = str.maketrans(
    _LETTERS + _LETTERS.upper() + ".-:+=^!/*?&<>()[]{}@%$#",
    _LETTERS.upper() + _LETTERS + "!#$%&()*+-;<=>?@^_`{|}~",
)


class DeletionVector(NamedTuple):
    table: str
    storage_type: str
    """`i` if `place` is the vector itself, `p` if it is a path, and `u` if it ends in a UUID."""
    place: str
    offset: int | None
    size: int
    cardinality: int

    @property
    def name(self) -> str:
        return f"{self.storage_type}{self.place}@{self.offset}"

    def positions(self, open_file: Opener) -> Positions:
        data = (
            _z85(self.place)[: self.size] if self.storage_type == "i" else self._stored(open_file)
        )
        if not data.startswith(_MAGIC):
            raise ValueError("its deletion vector has an unknown format")
        rows = BitMap64.deserialize(data.removeprefix(_MAGIC))
        if len(rows) != self.cardinality:
            raise ValueError(f"it has {len(rows):,} of the {self.cardinality:,} that the log names")
        return np.array(rows.to_array(), np.int64)

    def _stored(self, open_file: Opener) -> bytes:
        """Read a vector from its file.

        A file has a byte for its version, and then each vector between its size and its CRC.
        """
        with open_file(path := self._path()) as file:
            file.seek(self.offset or 1)
            framed = file.read(self.size + 8)
        data = framed[4:-4]
        if framed[:4] + framed[-4:] != struct.pack(">II", self.size, zlib.crc32(data)):
            raise ValueError(f"{path} has a wrong checksum")
        return data

    def _path(self) -> str:
        if self.storage_type == "p":
            return as_path(unquote(self.place))
        folder, coded = self.place[:-_UUID_CHARACTERS], self.place[-_UUID_CHARACTERS:]
        name = f"deletion_vector_{uuid.UUID(bytes=_z85(coded))}.bin"
        return storage.join(self.table, *filter(None, [folder]), name)


def _z85(text: str) -> bytes:
    return base64.b85decode(text.translate(_Z85_AS_BASE85))
