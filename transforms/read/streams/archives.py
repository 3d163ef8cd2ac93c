"""Zip archives."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from transforms.read.streams.compression import decompressed, random_access
from transforms.read.streams.stream import Damaged, Stream


def is_zip(stream: Stream) -> bool:
    return stream.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


@contextmanager
def open_zip(stream: Stream) -> Iterator[zipfile.ZipFile]:
    with random_access(stream) as file:
        try:
            archive = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
            raise Damaged("the zip file's index, at its end, cannot be read") from None
        with archive:
            yield archive


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stream:
    try:
        file: Any = archive.open(member)
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError) as error:
        raise Damaged("it needs a password" if member.flag_bits & 1 else str(error)) from None
    return decompressed(Stream(file.read1))
