"""Which inputs were read, under which mapping, and how far.

These records save reading and guard the mapping. Receipts alone decide what is sent.
"""

import gzip
import uuid
import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import msgspec

from transforms.ledger.faults import FORMAT_VERSION, check_version, damaged
from transforms.ledger.owner import Versioned
from transforms.runtime import storage

_RECORDS_ALLOWED = 8


class Scope(msgspec.Struct, frozen=True, omit_defaults=True):
    """What decided which of an input's rows were kept."""

    rules: str
    since: int | None = None
    until: int | None = None

    def covers(self, other: "Scope") -> bool:
        starts_first = self.since is None or (other.since is not None and self.since <= other.since)
        ends_last = self.until is None or (other.until is not None and self.until >= other.until)
        return self.rules == other.rules and starts_first and ends_last


class InputRecord(msgspec.Struct, omit_defaults=True):
    path: str
    mapping: str
    scope: Scope
    run_id: str
    version: str = ""
    beginning: str = ""
    """A digest of a local file's size and first bytes, to know it under another name."""
    sent: bool = False
    """Events from it were, or may have been, delivered."""
    finished: bool = False
    cursor: int | None = None


class _Record(Versioned):
    readings: list[InputRecord]


class Records(NamedTuple):
    """Record files, and the latest reading of each (path, mapping) in them."""

    paths: list[str]
    readings: dict[tuple[str, str], InputRecord]


class History:
    def __init__(self, folder: str, run_id: str, former_fingerprints: Mapping[str, str]) -> None:
        self._folder = folder
        self._former_fingerprints = former_fingerprints
        self._run_id = run_id
        self._plan = storage.join(folder, f"{run_id}_started.json.gz")

    def earlier(self) -> Records:
        def load() -> Records:
            paths = [entry.path for entry in storage.settled_files_in(self._folder)]
            paths = [path for path in paths if path != self._plan]
            stored = (reading for path in paths for reading in _read(path))
            return Records(paths, _latest(map(self._in_todays_terms, stored)))

        return storage.retrying_vanished(load)

    def _in_todays_terms(self, reading: InputRecord) -> InputRecord:
        former, (mapping, *suffix) = self._former_fingerprints, reading.mapping.partition(":")
        rules = former.get(reading.scope.rules, reading.scope.rules)
        reading.mapping = "".join([former.get(mapping, mapping), *suffix])
        reading.scope = msgspec.structs.replace(reading.scope, rules=rules)
        return reading

    def start(self, readings: list[InputRecord]) -> None:
        """Written before sending, so that a run that is killed still guards its mapping."""
        if readings:
            _write(self._plan, readings)

    def started(self) -> list[InputRecord]:
        try:
            return _read(self._plan)
        except FileNotFoundError:
            return []

    def end(self, readings: list[InputRecord]) -> None:
        if not readings:
            return
        replaced = [self._plan]
        if len(storage.files_in(self._folder)) > _RECORDS_ALLOWED:
            earlier = self.earlier()
            readings = list(_latest([*earlier.readings.values(), *readings]).values())
            replaced += earlier.paths
        name = f"{self._run_id}_{uuid.uuid4().hex[:8]}.json.gz"
        _write(storage.join(self._folder, name), readings)
        for path in replaced:
            storage.delete(path)


def _latest(readings: Iterable[InputRecord]) -> dict[tuple[str, str], InputRecord]:
    latest: dict[tuple[str, str], InputRecord] = {}
    for reading in sorted(readings, key=lambda reading: (reading.run_id, reading.finished)):
        if before := latest.get((reading.path, reading.mapping)):
            reading.sent |= before.sent
            reading.beginning = reading.beginning or before.beginning
            if reading.cursor is None and before.scope.covers(reading.scope):
                reading.cursor = before.cursor
        latest[reading.path, reading.mapping] = reading
    return latest


def _read(path: str) -> list[InputRecord]:
    stored = storage.read(path)
    try:
        data = gzip.decompress(stored)
        check_version(path, msgspec.json.decode(data, type=Versioned).format_version)
        return msgspec.json.decode(data, type=_Record).readings
    except (OSError, EOFError, zlib.error, msgspec.DecodeError) as error:
        if_deleted = "its inputs are read again, and their receipts still prevent duplicates"
        raise damaged(path, str(error), if_deleted) from None


def _write(path: str, readings: list[InputRecord]) -> None:
    storage.write(path, gzip.compress(msgspec.json.encode(_Record(FORMAT_VERSION, readings)), 1))
