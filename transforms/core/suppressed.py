"""The ids of people who asked to be erased, as digests."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import Flags, among, places_in
from transforms.core.receipt import digests_of

ENTRY = np.dtype([("id", ">u8"), ("hashed", ">u8"), ("is_hash", "?")])
"""Digests of an id and of its SHA-256, and whether it may itself be the SHA-256 of an id."""
Entries = NDArray[Any]

_SHA256 = re.compile(rb"[0-9a-f]{64}")
_REMEMBERED_IDS = 1 << 18


def sha256_text(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest().encode()


def entries_of(ids: Iterable[str]) -> Entries:
    names = [one.encode(errors="replace") for one in ids]
    entries = np.empty(len(names), ENTRY)
    entries["id"], entries["hashed"] = digests_of(names), digests_of(list(map(sha256_text, names)))
    entries["is_hash"] = np.fromiter(map(_SHA256.fullmatch, names), bool, len(names))
    return entries


class Suppressed:
    """An id and its SHA-256 are one person, whichever of the two was listed."""

    def __init__(self, entries: Entries) -> None:
        self._digests = np.concatenate([entries["id"], entries["hashed"]], dtype=np.uint64)
        self._digests.sort()
        has_hashes = bool(entries["is_hash"].any())
        self._cleared = np.zeros(_REMEMBERED_IDS * has_hashes, np.uint64)
        """Ids whose SHA-256 is not listed. Working that out costs several times a digest."""

    def __bool__(self) -> bool:
        return bool(len(self._digests))

    def has(self, ids: Sequence[bytes]) -> Flags:
        digests = digests_of(ids)
        found = self.has_digests(digests)
        if len(self._cleared):
            slots = (digests % _REMEMBERED_IDS).astype(np.intp)
            at = places_in(~found & (self._cleared[slots] != digests))
            found[at] = self.has_digests(digests_of([sha256_text(ids[n]) for n in at.tolist()]))
            self._cleared[slots[~found]] = digests[~found]
        return found

    def among(self, texts: Iterable[str]) -> set[str]:
        distinct = list(set(texts))
        found = self.has([text.encode(errors="replace") for text in distinct])
        return {distinct[place] for place in places_in(found).tolist()}

    def has_digests(self, digests: NDArray[np.uint64]) -> Flags:
        # In order, each search finds most of its way in the cache.
        order, found = np.argsort(digests), np.empty(len(digests), bool)
        found[order] = among(digests[order], self._digests)
        return found


NOBODY = Suppressed(np.empty(0, ENTRY))
