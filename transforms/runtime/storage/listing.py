"""Listing folders, also while other runs change them."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TypeVar

from transforms.core.errors import UsageError
from transforms.runtime.storage.bucket import Entry
from transforms.runtime.storage.clients import client_for, explain
from transforms.runtime.storage.paths import is_remote, join, name_of

_LISTING_ATTEMPTS = 3
_READ_ATTEMPTS = 20
_T = TypeVar("_T")


def walk(prefix: str) -> Iterator[Entry]:
    """Lazily list a local file or folder, or every object whose name starts with `prefix`."""
    if is_remote(prefix):
        try:
            yield from client_for(prefix).walk(prefix)
        except (OSError, UsageError):
            raise
        except Exception as error:  # The GCS client's errors share no base class with OSError.
            raise OSError(explain(error)) from error
    elif os.path.isdir(prefix):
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
