"""The rows that a delete file, or a deletion vector, takes out of one data file."""

import threading
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from cachetools import LRUCache, cached

from ampfill.transforms.core.arrays import grouped
from ampfill.transforms.read.lakehouse.snapshot import Opener, Positions

_CACHED_BYTES = 32_000_000
_BYTES_PER_ENTRY = 500
_COLUMNS = ["file_path", "pos"]


class PositionDeletes(NamedTuple):
    name: str
    """The path of the delete file."""
    format: str
    data_file: str
    """The data file's path, as the table's manifests spell it."""

    def positions(self, open_file: Opener) -> Positions:
        by_file = _read(self.name, self.format, open_file)
        return by_file.get(self.data_file, np.empty(0, np.int64))


def _weight(by_file: dict[str, Positions]) -> int:
    return _BYTES_PER_ENTRY + sum(one.nbytes + _BYTES_PER_ENTRY for one in by_file.values())


# One delete file often serves many data files.
@cached(LRUCache(_CACHED_BYTES, _weight), key=lambda path, *_: path, lock=threading.Lock())
def _read(path: str, format: str, open_file: Opener) -> dict[str, Positions]:
    with open_file(path) as file:
        data = file.read()
    try:
        return _in_puffin(data) if format == "puffin" else _in_table(pa.BufferReader(data), format)
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _in_puffin(data: bytes) -> dict[str, Positions]:
    from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
    from pyiceberg.table.puffin import PuffinFile

    vectors = deletion_vectors_from_puffin_file(PuffinFile(data))
    return {one.referenced_data_file: one.to_vector().to_numpy() for one in vectors}


def _in_table(file: pa.BufferReader, format: str) -> dict[str, Positions]:
    if format == "orc":
        from pyarrow import orc

        table = orc.read_table(file, _COLUMNS)
    else:
        stored = pq.ParquetFile(file, read_dictionary=_COLUMNS[:1], page_checksum_verification=True)
        table = stored.read(_COLUMNS)
    paths, rows = table["file_path"].dictionary_encode().combine_chunks(), table["pos"].to_numpy()
    names = paths.dictionary.to_pylist()
    return {names[code]: rows[at] for code, at in grouped(paths.indices.to_numpy())}
