"""Zip and tar archives."""

import io
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ampfill.transforms.read.streams.compression import decompressed, random_access
from ampfill.transforms.read.streams.stream import Damaged, Stream

_END_MAGIC = b"PK\x05\x06"
_END_RECORD_BYTES = 22 + 65_535
_COUNT_IS_ELSEWHERE = 0xFFFF


def is_zip(stream: Stream) -> bool:
    return stream.head.startswith((b"PK\x03\x04", _END_MAGIC))


@contextmanager
def open_zip(stream: Stream) -> Iterator[zipfile.ZipFile]:
    with random_access(stream) as file:
        try:
            archive = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
            raise Damaged("the zip file's index, at its end, cannot be read") from None
        with archive:
            yield archive


def check_index(archive: zipfile.ZipFile) -> None:
    """Check that a zip's index has as many entries as it says, which zipfile never does."""
    file: Any = archive.fp
    file.seek(max(file.seek(0, io.SEEK_END) - _END_RECORD_BYTES, 0))
    record = file.read(_END_RECORD_BYTES).rpartition(_END_MAGIC)[2]
    declared, found = int.from_bytes(record[6:8], "little"), len(archive.infolist())
    if declared != found % 65_536 and declared != _COUNT_IS_ELSEWHERE:
        raise Damaged(f"its index holds {found:,} entries, and declares {declared:,}")


def _has_content(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    """Whether anything but another of the archive's records follows the member's header."""
    file: Any = archive.fp
    file.seek(max(member.header_offset, 0))
    header = file.read(30)
    name, extra = int.from_bytes(header[26:28], "little"), int.from_bytes(header[28:], "little")
    file.seek(name + extra + member.compress_size, io.SEEK_CUR)
    return bool(member.CRC) or not (file.read(2) == b"PK" or member.flag_bits & 1)


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Stream:
    if not (member.file_size and member.compress_size) and _has_content(archive, member):
        raise Damaged("the index calls it empty, and it is not")
    try:
        file: Any = archive.open(member)
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError) as error:
        raise Damaged("it needs a password" if member.flag_bits & 1 else str(error)) from None
    return decompressed(Stream(file.read1))


def is_tar(stream: Stream) -> bool:
    return stream.head.startswith((b"ustar\0", b"ustar  \0"), 257)


def tar_members(stream: Stream) -> Iterator[tuple[str, Stream | None]]:
    """Yield each file's name and content. A link has none. Nothing is written to disk."""
    try:
        with tarfile.open(
            fileobj=stream.as_file(), mode="r|", bufsize=tarfile.BLOCKSIZE * 20
        ) as tar:
            for member in tar:
                file = tar.extractfile(member) if member.isfile() else None
                name = member.name.encode(errors="backslashreplace").decode()
                if not member.isdir():
                    yield name, decompressed(Stream(file.read)) if file else None
            # tarfile ends without a word at a header that is cut or broken.
            rest: Any = tar.fileobj
            ending = rest.read(tarfile.BLOCKSIZE)
            if not ending or any(ending) or any(map(any, iter(lambda: rest.read(65_536), b""))):
                raise Damaged("the tar archive does not end as it should")
    except tarfile.TarError as error:
        raise Damaged(f"the tar archive cannot be read: {error}") from None
