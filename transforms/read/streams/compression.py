"""Compression, recognised by its first bytes."""

import bz2
import gzip
import lzma
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from transforms.read.streams.stream import BLOCK_BYTES, Stream

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

_MAX_LAYERS = 4
_CODECS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": zstd.open,
}


def decompressed(stream: Stream) -> Stream:
    for _ in range(_MAX_LAYERS):
        codec = next((c for magic, c in _CODECS.items() if re.match(magic, stream.head)), None)
        if codec is None:
            break
        # read1 returns what was decompressed before any damage; read would drop it.
        stream = Stream(codec(stream.as_file()).read1)
    return stream


@contextmanager
def random_access(stream: Stream) -> Iterator[Any]:
    """The stream as a file that can seek: the stored file itself, or a temporary copy."""
    if stream.file is not None:
        yield stream.file
        return
    with tempfile.TemporaryFile(prefix="ampfill-") as copy:
        shutil.copyfileobj(stream.as_file(), copy, BLOCK_BYTES)
        yield copy
