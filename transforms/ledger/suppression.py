"""The list of suppressed ids, as it is stored. docs/ledger.md has the format."""

import struct
import uuid

import numpy as np
from xxhash import xxh3_64_digest

from ampfill.transforms.core.arrays import Mask, concat_records, is_in
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.suppressed import ID_DIGESTS, IdDigests, Suppressed
from ampfill.transforms.ledger.folder import FORMAT_VERSION, check_version
from ampfill.transforms.runtime import storage

_PREAMBLE = struct.Struct(">8sI8s")
_MAGIC = b"AMPFILL\0"


def suppressed_ids(*ledgers: str) -> IdDigests:
    return storage.retrying_vanished(
        lambda: _entries_in([path for ledger in ledgers for path in _paths(ledger)])
    )


def add_suppressed(ledger: str, entries: IdDigests) -> int:
    """Store ids, and return how many are new. A file goes only once another holds its entries."""

    def add() -> int:
        known = _entries_in(paths := _paths(ledger))
        new = entries.compress(~is_in(entries["id"], np.sort(known["id"].astype(np.uint64))))
        if len(new):
            _replace(ledger, paths, concat_records([known, new], ID_DIGESTS))
        return len(new)

    return storage.retrying_vanished(add)


def are_listed(known: IdDigests, asked: IdDigests) -> Mask:
    """Mark the known ids that are among the asked ones, as themselves or as their SHA-256."""
    people = Suppressed(asked)
    found = [people.has_digests(known[name].astype(np.uint64)) for name in ("id", "hashed")]
    return np.asarray(found[0] | found[1])


def remove_suppressed(ledger: str, entries: IdDigests) -> None:
    def remove() -> None:
        known = _entries_in(paths := _paths(ledger))
        _replace(ledger, paths, known.compress(~are_listed(known, entries)))

    storage.retrying_vanished(remove)


def _paths(ledger: str) -> list[str]:
    return [entry.path for entry in storage.settled_files_in(storage.join(ledger, "suppressed"))]


def _replace(ledger: str, paths: list[str], entries: IdDigests) -> None:
    if len(entries):
        # In this order, the file does not say in which order the ids were given.
        _, firsts = np.unique(entries["id"].astype(np.uint64), return_index=True)
        content = entries.take(firsts).tobytes()
        preamble = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, xxh3_64_digest(content))
        name = f"{uuid.uuid4().hex[:16]}.digests"
        storage.write(storage.join(ledger, "suppressed", name), preamble + content)
    storage.delete(*paths)


def _entries_in(paths: list[str]) -> IdDigests:
    parts = list(map(_read, paths))
    return parts[0] if len(parts) == 1 else concat_records(parts, ID_DIGESTS)


def _read(path: str) -> IdDigests:
    data = storage.read(path)
    if len(data) >= _PREAMBLE.size and data.startswith(_MAGIC):
        _, version, checksum = _PREAMBLE.unpack_from(data)
        check_version(path, version)
        if xxh3_64_digest(content := memoryview(data)[_PREAMBLE.size :]) == checksum:
            return np.frombuffer(content, ID_DIGESTS)
    raise RunStopped(
        f"The list of suppressed ids in {path} is damaged, so nothing is sent. Restore it from a "
        "backup, or delete it and give every id to `ampfill suppress` again."
    )
