"""One state of a table, in terms that both formats share."""

import importlib.util
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, BinaryIO, NamedTuple, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from transforms.core.errors import UsageError
from transforms.read.lakehouse.fields import Field
from transforms.runtime import storage

Opener = Callable[[str], BinaryIO]
Positions = NDArray[np.int64]
"""Of rows in a data file, from 0."""

_EXPORT_INSTEAD = "Export the table to plain Parquet, and give that folder as --input."
_SPELLINGS = {"^file:(//(localhost(?=/))?)?": "", "^s3[an]://": "s3://", "^gcs://": "gs://"}


class Deletes(Protocol):
    """A stored list of a data file's deleted rows. It never changes."""

    @property
    def name(self) -> str: ...

    def positions(self, open_file: Opener) -> Positions:
        """Raises ValueError if it is damaged, and OSError if it cannot be read."""


class DataFile(NamedTuple):
    path: str
    size: int
    rows: int | None
    """With the deleted ones."""
    partition: dict[str, Any]
    """By column, the values that the table keeps outside the file. Times are in its unit."""
    deletes: tuple[Deletes, ...]
    format: str = "parquet"


class Loader(NamedTuple):
    """A call of a function by its name, so that only the caller imports the table's library."""

    function: str
    arguments: tuple[Any, ...]

    def __call__(self) -> "Snapshot":
        return cast(Snapshot, resolve_name(f"{__package__}.{self.function}")(*self.arguments))


@dataclass(frozen=True)
class Snapshot:
    location: str
    """The same for all of a table's snapshots, however it was named."""
    table_id: str
    """Another table that is made in its place may use the same file names."""
    fields: tuple[Field, ...]
    files: list[DataFile]
    """Oldest first."""
    load_again: Loader
    """For a worker, as the files are too many to travel with a job."""
    has_updates: bool
    """Whether its log shows that rows were changed in place."""
    open_file: Opener = storage.open_raw


def require_extra(extra: str, *packages: str) -> None:
    if not all(map(importlib.util.find_spec, packages)):
        raise UsageError(
            f"Reading {extra.title()} tables needs {packages[0]}. "
            f"Run: pip install 'ampfill[{extra}]'"
        )


def cannot_read(table: str, feature: str, fix: str = _EXPORT_INSTEAD) -> UsageError:
    return UsageError(
        f"{table} uses {feature}, which ampfill cannot read, so nothing was sent from it. {fix}"
    )


def gist_of(message: str) -> str:
    """A library's message, short enough to quote within a sentence."""
    return " ".join(message.split())[:400].rstrip(".")


@contextmanager
def reading_metadata(table: str, library: str) -> Iterator[None]:
    try:
        yield
    except UsageError:
        raise
    except OSError as error:
        what = error.filename or table
        raise UsageError(f"Cannot read {what}: {storage.explain(error)}.") from None
    except Exception as error:  # The libraries' errors share no base class.
        said = gist_of(str(error)) or type(error).__name__
        raise UsageError(
            f"{library} cannot read the table {table}: {said}. {_EXPORT_INSTEAD}"
        ) from None


def as_path(uri: str) -> str:
    """Hadoop has other names for the same stores."""
    for spelling, ours in _SPELLINGS.items():
        uri = re.sub(spelling, ours, uri)
    return uri


def check_store(table: str, path: str) -> str:
    if storage.is_remote(path) and not path.startswith(tuple(storage.SCHEMES)):
        raise cannot_read(table, f"files on {path.partition('://')[0]}://")
    return path
