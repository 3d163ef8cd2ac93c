"""What `verify` needs of an export, whether the API serves it or a bucket holds it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import IO, NamedTuple, Protocol


class Part(NamedTuple):
    """One file of JSON lines, which may be gzipped."""

    hour: int
    name: str
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]


class Fault(NamedTuple):
    """Why an hour was not read whole."""

    cause: str
    may_be_empty: bool = False
    """Nothing was there to read, as in an hour with no events."""


Faults = dict[int, Fault]
Scan = Callable[[list[Part]], Faults]
"""Reads the parts, and gives the hours of those that could not be read whole, or held nothing."""


class Export(Protocol):
    name: str
    """What one export lacks or shows says nothing of another, which may be filtered."""
    is_the_ledgers: bool
    """Whether it is known to be of the project that the ledger has sent to."""

    def edition(self, hour: int) -> str:
        """Changes if the hour is worth reading again."""

    def read(self, hours: list[int], scan: Scan) -> Iterator[tuple[int, Fault | None]]:
        """Each hour once. Raises RunStopped only for a fault of this machine's."""
