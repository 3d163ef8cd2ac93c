"""The names of the event types that runs have sent. A receipt holds only a short code for one."""

from collections.abc import Iterable

import msgspec
from xxhash import xxh3_64_hexdigest

from transforms.core.tally import MAX_NAMES, OTHER_TYPES
from transforms.ledger.faults import damaged, storage_errors
from transforms.runtime import storage

_FILES_ALLOWED = 8
_IF_DELETED = "`verify` takes the names from the runs' summaries"


def noted_types(ledger: str) -> set[str]:
    return storage.retrying_vanished(lambda: _names_in(_paths(ledger)))


class TypeNotes:
    """Names are stored before their events go, so that a run that is killed leaves them too."""

    def __init__(self, ledger: str) -> None:
        self._ledger = ledger
        self._known: frozenset[str] | None = None

    def note(self, names: Iterable[str]) -> None:
        with storage_errors(self._ledger, "write to"):
            known = frozenset(noted_types(self._ledger)) if self._known is None else self._known
            new = set(names) - known
            if len(known) + len(new) > MAX_NAMES:
                new = {*sorted(new)[: max(MAX_NAMES - len(known), 0)], OTHER_TYPES} - known
            if new:
                _write(self._ledger, new)
            self._known = known | new if new else known


def merge_type_notes(ledger: str) -> None:
    def merge() -> None:
        if len(paths := _paths(ledger)) > _FILES_ALLOWED:
            storage.delete(*set(paths) - {_write(ledger, _names_in(paths))})

    storage.retrying_vanished(merge)


def _paths(ledger: str) -> list[str]:
    return [entry.path for entry in storage.settled_files_in(storage.join(ledger, "types"))]


def _names_in(paths: list[str]) -> set[str]:
    names = set()
    for path in paths:
        try:
            names.update(msgspec.json.decode(storage.read(path), type=list[str]))
        except (msgspec.DecodeError, UnicodeError) as error:
            raise damaged(path, str(error), _IF_DELETED) from None
    return names


def _write(ledger: str, names: set[str]) -> str:
    content = msgspec.json.encode(sorted(names))
    path = storage.join(ledger, "types", f"{xxh3_64_hexdigest(content)}.json")
    storage.write(path, content, "application/json")
    return path
