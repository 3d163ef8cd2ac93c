"""Files, local or on GCS, through Beam's FileSystems."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple, TypeVar, cast

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

_RAW = CompressionTypes.UNCOMPRESSED
_LISTING_ATTEMPTS = 3
_READ_ATTEMPTS = 20
_T = TypeVar("_T")


class Entry(NamedTuple):
    path: str
    size: int
    version: str
    """Changes whenever the content may have."""
    cursor_type: str = ""
    """For a table that is read from a cursor."""


def is_remote(path: str) -> bool:
    return "://" in path


def absolute(path: str) -> str:
    return path if is_remote(path) else os.path.abspath(os.path.expanduser(path))


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


def as_text(path: str) -> str:
    """A file's name need not be valid Unicode, but what is written about it must be."""
    return path.encode(errors="backslashreplace").decode()


def open_raw(path: str) -> BinaryIO:
    """Beam's own decompression would hide a truncated file, so it is never used."""
    return cast(BinaryIO, FileSystems.open(path, compression_type=_RAW))


def create(path: str, mime_type: str = "application/octet-stream") -> BinaryIO:
    return cast(BinaryIO, FileSystems.create(path, mime_type, compression_type=_RAW))


def exists(path: str) -> bool:
    return bool(FileSystems.exists(path))


def read(path: str, start: int = 0, size: int = -1) -> bytes:
    """Raises FileNotFoundError for a missing file on any file system."""
    try:
        with open_raw(path) as file:
            file.seek(start)
            return file.read(size)
    except Exception:
        if is_remote(path) and not exists(path):
            raise FileNotFoundError(2, "No such object", path) from None
        raise


def write(path: str, data: bytes, mime_type: str = "application/octet-stream") -> None:
    """Write durably, so that a reader sees the whole file or none of it."""
    if is_remote(path):
        with create(path, mime_type) as file:
            file.write(data)
        return
    folder = os.path.dirname(path)
    draft = join(folder, f".{uuid.uuid4().hex}.tmp")
    try:
        with create(draft) as file:
            file.write(data)
            close_durably(file, draft)
        os.replace(draft, path)
    finally:
        delete(draft)
    _sync_folder(folder)


def close_durably(file: BinaryIO, path: str) -> None:
    with file:
        if not is_remote(path):
            file.flush()
            os.fsync(file.fileno())


def _sync_folder(folder: str) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def probe(folder: str) -> None:
    """Raises if files cannot be written to the folder."""
    path = join(folder, f".{uuid.uuid4().hex}.tmp")
    write(path, bytes(4096))
    delete(path)


def move(sources: list[str], targets: list[str]) -> None:
    for target in targets:
        if not is_remote(target):
            os.makedirs(os.path.dirname(target), exist_ok=True)
    if sources:
        FileSystems.rename(sources, targets)
    for folder in {os.path.dirname(target) for target in targets if not is_remote(target)}:
        _sync_folder(folder)


def delete(*paths: str) -> None:
    """Delete files or local folders. One that is already gone is fine."""
    try:
        if paths:
            FileSystems.delete(list(paths))
    except OSError:
        if any(map(exists, paths)):
            raise


def walk(prefix: str) -> Iterator[Entry]:
    """Lazily list a local file or folder, or every object whose name starts with `prefix`."""
    if is_remote(prefix):
        # FileSystems.match would finish the whole listing before returning its first file.
        for found in FileSystems.get_filesystem(prefix)._list(prefix):
            size = found.size_in_bytes
            yield Entry(found.path, size, f"{size}:{found.last_updated_in_seconds}")
    elif os.path.isdir(prefix):
        # Beam's local listing passes over linked and unreadable folders without a word.
        for name in sorted(os.listdir(prefix)):
            path = join(prefix, name)
            if not _links_to_ancestor(path):
                yield from walk(path)
    else:
        try:
            status = os.stat(prefix)
        except FileNotFoundError:
            return
        size = status.st_size
        yield Entry(prefix, size, f"{size}:{status.st_mtime_ns}:{status.st_ctime_ns}")


def files_in(folder: str) -> list[Entry]:
    """A folder's files, without hidden ones and unfinished writes."""
    return [entry for entry in walk(join(folder, "")) if name_of(entry.path)[:1] not in ("", ".")]


def retrying_vanished(action: Callable[[], _T]) -> _T:
    """Run an action that lists and reads files again, if another run replaced one meanwhile."""
    for _ in range(_READ_ATTEMPTS):
        with contextlib.suppress(FileNotFoundError):
            return action()
    return action()


def settled_files_in(folder: str) -> list[Entry]:
    """For a folder in which other runs replace files, writing the new before deleting the old.

    One listing could miss both. Two that agree cannot.
    """
    previous, current = None, files_in(folder)
    for _ in range(_LISTING_ATTEMPTS):
        previous, current = current, files_in(folder)
        if previous == current:
            return current
    # So many writers are busy that no two agree. What either saw is enough: a reader that finds
    # a file gone lists again.
    return sorted({*(previous or ()), *current})


def _links_to_ancestor(path: str) -> bool:
    if not os.path.islink(path):
        return False
    parent = join(os.path.realpath(os.path.dirname(path)), "")
    return parent.startswith(join(os.path.realpath(path), ""))


def explain(error: BaseException) -> str:
    """One line on why a file operation failed."""
    details = getattr(error, "exception_details", None)
    if details:
        error = next(iter(details.values()))
    response = getattr(error, "response", None)
    status = getattr(error, "code", None) or getattr(response, "status_code", None)
    if status == 404:
        return "the bucket or object does not exist. Check its name"
    if status in (401, 403):
        return (
            f"permission was denied (HTTP {int(status)}). Grant this account access to the bucket, "
            "or run `gcloud auth application-default login`"
        )
    lines = str(getattr(error, "strerror", None) or error).splitlines()
    return lines[0][:300] if lines else type(error).__name__
