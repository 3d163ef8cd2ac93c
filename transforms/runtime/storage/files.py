"""Reading, writing, moving and deleting files, wherever they are."""

import contextlib
import os
import shutil
import uuid
from typing import BinaryIO, cast

from transforms.runtime.storage.clients import client_for
from transforms.runtime.storage.paths import is_remote, join


def open_raw(path: str) -> BinaryIO:
    return cast(BinaryIO, client_for(path).open(path) if is_remote(path) else open(path, "rb"))


def create(path: str, mime_type: str = "application/octet-stream") -> BinaryIO:
    if is_remote(path):
        return client_for(path).create(path, mime_type)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    return open(path, "wb")


def exists(path: str) -> bool:
    return client_for(path).exists(path) if is_remote(path) else os.path.exists(path)


def read(path: str, start: int = 0, size: int = -1) -> bytes:
    """Raises FileNotFoundError for a missing file on any file system."""
    if is_remote(path):
        return client_for(path).read(path, start, size)
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(size)


def write(path: str, data: bytes, mime_type: str = "application/octet-stream") -> None:
    """Write durably, so that a reader sees the whole file or none of it."""
    if is_remote(path):
        client_for(path).write(path, data, mime_type)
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


def create_log(path: str) -> BinaryIO:
    """A local file to which each write adds durably. A crash may leave a part of the last."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    synced = getattr(os, "O_DSYNC", 0)
    file = open(path, "ab", opener=lambda name, flags: os.open(name, flags | synced, 0o666))  # noqa: SIM115
    _sync_folder(os.path.dirname(path))
    return file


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
    for source, target in zip(sources, targets, strict=True):
        if is_remote(target):
            client_for(target).move(source, target)
        else:
            os.makedirs(os.path.dirname(target), exist_ok=True)
            os.replace(source, target)
    for folder in {os.path.dirname(target) for target in targets if not is_remote(target)}:
        _sync_folder(folder)


def delete(*paths: str) -> None:
    """Delete files or local folders. One that is already gone is fine."""
    for path in paths:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if is_remote(path):
                client_for(path).delete(path)
            else:
                (shutil.rmtree if os.path.isdir(path) else os.remove)(path)
