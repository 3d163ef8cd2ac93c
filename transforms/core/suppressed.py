"""The ids of people who asked to be erased, as digests."""

import binascii
import hashlib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ampfill.transforms.core.arrays import Mask, indexes_of, is_in
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.texts import Texts

ID_DIGESTS = np.dtype([("id", ">u8"), ("hashed", ">u8"), ("is_hash", "?")])
"""Digests of an id and of its SHA-256, and whether it may itself be the SHA-256 of an id."""
IdDigests = NDArray[Any]

_SHA256 = re.compile(rb"[0-9a-f]{64}")
_REMEMBERED_IDS = 1 << 18


def _as_texts(ids: Iterable[str]) -> Texts:
    return texts.texts_of([one.encode(errors="replace") for one in ids])


def _digests_of_hashes(ids: Texts) -> NDArray[np.uint64]:
    """Digest the hex SHA-256 of each id. Copying one hash object spares OpenSSL's set-up."""
    new, hashes = hashlib.sha256().copy, []
    for text in texts.one_by_one(ids):
        (one := new()).update(text)
        hashes.append(one.digest())
    return np.fromiter(map(xxh3_64_intdigest, map(binascii.hexlify, hashes)), np.uint64, len(ids))


def id_digests(ids: Iterable[str]) -> IdDigests:
    entries = np.empty(len(names := _as_texts(ids)), ID_DIGESTS)
    entries["id"], entries["hashed"] = texts.digests_of(names), _digests_of_hashes(names)
    entries["is_hash"] = np.fromiter(map(_SHA256.fullmatch, texts.one_by_one(names)), bool)
    return entries


class Suppressed:
    """The suppressed ids. An id and its SHA-256 are one person, whichever was listed."""

    def __init__(self, entries: IdDigests) -> None:
        self._digests = np.concatenate([entries["id"], entries["hashed"]], dtype=np.uint64)
        self._digests.sort()
        # A bit for each range of digests rules most ids out, where a search would miss the cache.
        self._shift = 64 - (16 * len(self._digests) + 4).bit_length()
        sieve = np.zeros(1 << 64 - self._shift, bool)
        sieve[(self._digests >> self._shift).view(np.int64)] = True
        self._sieve = np.packbits(sieve, bitorder="little")
        has_hashes = bool(entries["is_hash"].any())
        self._cleared = np.zeros(_REMEMBERED_IDS * has_hashes, np.uint64)
        """Ids whose SHA-256 is not listed. Working that out costs several times a digest."""

    def __bool__(self) -> bool:
        return bool(len(self._digests))

    def has(self, ids: Texts, digests: NDArray[np.uint64]) -> Mask:
        found = self.has_digests(digests)
        if len(self._cleared):
            slots = (digests % _REMEMBERED_IDS).view(np.int64)
            if len(at := indexes_of(~found & (self._cleared.take(slots) != digests))):
                found[at] = self.has_digests(_digests_of_hashes(texts.taken(ids, at)))
                at = at[~found[at]]
                self._cleared[slots[at]] = digests[at]
        return found

    def among(self, names: Iterable[str]) -> set[str]:
        ids = _as_texts(distinct := list(set(names)))
        return {distinct[at] for at in indexes_of(self.has(ids, texts.digests_of(ids))).tolist()}

    def has_digests(self, digests: NDArray[np.uint64]) -> Mask:
        bits = (digests >> self._shift).view(np.int64)
        found: Mask = self._sieve.take(bits >> 3) >> (bits & 7) & 1 > 0
        found[found] = is_in(digests[found], self._digests)
        return found


NOBODY = Suppressed(np.empty(0, ID_DIGESTS))
