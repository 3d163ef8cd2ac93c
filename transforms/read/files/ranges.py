"""Reading one stored file, or one range of it, whatever it holds."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import unquote
from zipfile import ZipFile, ZipInfo

from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.rows import RANKS_IN_A_SET, Rank, RowSet, Unparsed
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.read.files.listing import is_manifest, is_marker
from ampfill.transforms.read.formats import workbook
from ampfill.transforms.read.formats.file_part import FilePart, Item, ReadSettings, with_each_set
from ampfill.transforms.read.formats.registry import detect, unsupported, with_other_flags
from ampfill.transforms.read.streams.archives import (
    check_index,
    is_tar,
    is_zip,
    open_member,
    open_zip,
    tar_members,
)
from ampfill.transforms.read.streams.compression import decompressed
from ampfill.transforms.read.streams.stream import (
    HEAD_BYTES,
    Damaged,
    StoredFile,
    Stream,
    Unreachable,
    has_zeros,
    is_blank,
    known_encoding,
)
from ampfill.transforms.runtime import storage

_PARTITION = re.compile(r"/([^/=]+)=([^/]*)(?=/)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(rows: RowSet) -> RowSet:
    """Add the columns that Hive keeps only in a file's path, as /name=value/."""
    path = f"{rows.origin.file}/{rows.origin.member or ''}".rstrip("/")
    values: Row = {
        unquote(name): None if value == _NULL_PARTITION else unquote(value)
        for name, value in _PARTITION.findall(path)
    }
    return replace(rows, columns=tuple(dict.fromkeys([*rows.columns, *values])), from_path=values)


def with_place(rank: Rank, nulls: tuple[str, ...], rows: RowSet) -> RowSet:
    empty = "" if rows.has_schema and rows.origin.unit == "line" else None
    more = [partial(_or_empty, nulls, empty)] * bool(nulls)
    return replace(rows, rank=rank, rewrites=(*rows.rewrites, *more))


def _or_empty(nulls: tuple[str, ...], empty: str | None, value: Any) -> Any:
    return empty if value in nulls else value


NEEDS_SETTING = "unsupported_file"
_MOST_NESTED_ARCHIVES = 2
_ZEROED_START_BYTES = 16


class FileRange(NamedTuple):
    path: str
    size: int
    rank: int
    """The file's place in the listing."""
    start: int = 0
    end: int | None = None
    details: Any = None
    """The `details` of the file's entry."""


def split(whole: FileRange, settings: ReadSettings, range_bytes: int) -> list[FileRange]:
    """Cut a file into ranges for several workers. Each row starts in exactly one of them."""
    if whole.size <= range_bytes or not _can_split(whole.path, settings):
        return [whole]
    return in_ranges(whole, range_bytes)


def in_ranges(whole: FileRange, range_bytes: int) -> list[FileRange]:
    starts = range(0, max(whole.size, 1), range_bytes)
    ends = [*starts[1:], None]
    return [whole._replace(start=start, end=end) for start, end in zip(starts, ends, strict=True)]


def _can_split(path: str, settings: ReadSettings) -> bool:
    try:
        with storage.open_raw(path) as raw:
            stream = _stream_of(StoredFile(raw))
            if is_zip(stream) or is_tar(stream):
                return False
            found, stream = detect(stream, settings)
            return found.splits and stream.file is not None
    except (OSError, UsageError):
        return False  # Reading it whole reports the cause.


def read_range(
    span: FileRange, settings: ReadSettings, on_progress: Callable[[int], None] = lambda _: None
) -> Iterator[Item]:
    """Read a range of a file. What cannot be read becomes a dead letter, and never raises."""
    return read_stored(span, settings, on_progress, _read_plain_file, storage.open_raw)


def _read_plain_file(file: StoredFile, part: FilePart) -> Iterator[Item]:
    for item in _read_any(_stream_of(file), part):
        yield with_each_set(item, with_partitions)


def read_stored(
    span: FileRange,
    settings: ReadSettings,
    on_progress: Callable[[int], None],
    read: Callable[[StoredFile, FilePart], Iterator[Item]],
    open_file: Callable[[str], BinaryIO],
) -> Iterator[Item]:
    part = FilePart(storage.as_text(span.path), settings, start=span.start, end=span.end)
    reported, end = span.start, span.end or span.size
    try:
        with open_file(span.path) as raw:
            for number, item in enumerate(read(StoredFile(raw), part)):
                if isinstance(item, RowSet | Unparsed):
                    rank = (span.rank, span.start, number * RANKS_IN_A_SET)
                    item = with_each_set(item, partial(with_place, rank, settings.nulls))
                    reached = max(reported, min(raw.tell(), end))
                    on_progress(reached - reported)
                    reported = reached
                yield item
    except (OSError, Unreachable) as error:
        cause = storage.explain(error.__cause__ or error)
        message = f"The file cannot be read: {cause}. Fix that, and run the same command again."
        letter = part.letter("unreadable_file", message, "offset", reported)
        letter.retryable = True
        yield letter
    on_progress(end - reported)


def _stream_of(file: StoredFile) -> Stream:
    return decompressed(Stream(file.read, file))


def _read_any(stream: Stream, part: FilePart, depth: int = 0) -> Iterator[Item]:
    if not (is_zip(stream) or is_tar(stream)):
        return _guarded(_read_content(stream, part), part)
    return _guarded(_read_archive(stream, part, depth + 1), part)


def _read_archive(stream: Stream, part: FilePart, depth: int) -> Iterator[Item]:
    if depth > _MOST_NESTED_ARCHIVES:
        raise unsupported("an archive in an archive in an archive")
    if is_tar(stream):
        for name, content in tar_members(stream):
            inner = _member(part, name)
            yield from (
                _read_any(content, inner, depth)
                if content and not is_marker(name)
                else [inner.skipped()]
            )
        return
    with open_zip(stream) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            yield from _read_workbook(archive, part)
            return
        for member in archive.infolist():
            inner = _member(part, member.filename)
            yield from _guarded(_read_member(archive, member, inner, depth), inner)
        check_index(archive)


def _member(part: FilePart, name: str) -> FilePart:
    return replace(part, member=f"{part.member}/{name}" if part.member else name)


def _read_workbook(archive: ZipFile, part: FilePart) -> Iterator[Item]:
    if not any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist()):
        raise unsupported("an office document")
    if sum(member.file_size for member in archive.infolist()) > workbook.MAX_UNPACKED_BYTES:
        raise unsupported(f"a workbook of over {workbook.MAX_UNPACKED_BYTES:,} bytes unpacked")
    part = replace(part, settings=replace(part.settings, format="excel"))
    return with_other_flags(workbook.read_file(archive.fp, part), part, workbook.FLAGS)


def _read_member(archive: ZipFile, member: ZipInfo, part: FilePart, depth: int) -> Iterator[Item]:
    stream = open_member(archive, member)  # This checks the name, before it is trusted.
    if is_marker(member.filename):
        yield from () if member.is_dir() else [part.skipped()]
    else:
        yield from _read_any(stream, part, depth)


def _read_content(stream: Stream, part: FilePart) -> Iterator[Item]:
    encoding = known_encoding(stream.head, part.settings.encoding)
    if has_zeros(stream.head[:_ZEROED_START_BYTES]) and stream.head.startswith(b"\0"):
        raise Damaged("it begins with a run of zero bytes")
    if len(stream.head) < HEAD_BYTES and is_blank(stream.head.strip(b"\xef\xbb\xbf\xff\xfe")):
        while stream.read():  # An empty file is fine, but one that broke at once is not.
            pass
        return
    if is_manifest(part.member or part.path, stream.head):
        yield from () if part.start else [part.skipped()]
        return
    found, stream = detect(stream, part.settings)
    settings = replace(part.settings, format=found.name, encoding=encoding)
    items = found.read(stream, replace(part, settings=settings))
    yield from with_other_flags(items, part, found.flags)


def _guarded(items: Iterator[Item], part: FilePart) -> Iterator[Item]:
    try:
        yield from items
    except Damaged as cause:
        yield part.damage(cause, "offset", part.start)
    except UsageError as error:
        yield part.letter(NEEDS_SETTING, str(error), "offset", None)
    except Refused as refusal:
        yield part.letter(NEEDS_SETTING, refusal.message, "offset", None)
