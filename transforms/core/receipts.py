"""A receipt: the 24 bytes by which the ledger knows that an event or a profile was sent.

The first 16 bytes say which event it is, by its day and a digest of its device and insert_id. The
last 8 are its occurrence: a digest of its device, type and time, by which a changed row is known.
A profile's receipt has the number of its update and a digest of its content in their place.
docs/internals/stored-formats.md has the bits.

Here one click is exported three times. In the third export a property has changed, and with it the
insert_id that is derived from the event:

>>> from ampfill.transforms.core.columns.column import column_of
>>> (first, again, changed), _ = make_receipts(
...     keys=column_of(["device-1"] * 3),
...     insert_ids=column_of(["id-a", "id-a", "id-b"]),
...     times=np.full(3, 1_700_000_000_000),
...     event_types=column_of(["Clicked"] * 3),
...     kinds=IdKind.CONTENT,
... )
>>> first.tobytes().hex(" ", 8)
'4cdbf0a34784ab9f 11f9791d606fae8b 7c5094e112d81651'

The second has the first one's receipt, so it is not sent again:

>>> again.tobytes() == first.tobytes()
True

The third is another event with the same occurrence, so it is held as changed:

>>> changed.tobytes() == first.tobytes(), bool(changed["occurrence"] == first["occurrence"])
(False, True)
"""

import enum
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest, xxh3_128_digest

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import indexes_of, run_starts
from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.column import Column
from ampfill.transforms.core.columns.texts import Texts, side_by_side

Receipts = NDArray[Any]
"""An array of RECEIPT, or of a wider type that has the same fields."""
RECEIPT = np.dtype(
    [("day", ">u2"), ("slot", ">u2"), ("high", ">u4"), ("low", ">u8"), ("occurrence", ">u8")]
)
SLOTS = DAYS = 1 << 16
IDENTIFY_CODE = 0
KIND_BITS = 4
_TYPE_BITS = 12
TYPE_CODES = 1 << _TYPE_BITS
_DIGEST = np.dtype([("unused", ">u2"), ("slot", ">u2"), ("high", ">u4"), ("low", ">u8")])


class IdKind(enum.IntEnum):
    """Where an event's insert_id came from. A receipt with no occurrence has 0."""

    CONTENT = 1
    MAPPED = 2
    KEYED = 3
    USER = 4
    GROUP = 5


PROFILE_KINDS = (IdKind.USER, IdKind.GROUP)


def make_receipts(
    keys: Column,
    insert_ids: Column,
    times: NDArray[np.int64],
    event_types: Column,
    kinds: Any,
    source_types: Column | None = None,
) -> tuple[Receipts, NDArray[np.uint64]]:
    """Make the events' receipts, and the digests of their `keys`: device ids, or else user ids.

    An event that code has renamed is digested with its old type, and has the code of its new one.
    """
    receipts, id_kinds = np.empty(len(keys), RECEIPT), np.array(kinds, np.uint64)
    devices = digests_in(keys)
    if np.all(id_kinds == IdKind.KEYED):
        set_identities(receipts, insert_ids.utf8())
    else:
        set_identities(receipts, texts.side_by_side(keys.utf8(), b"\0", insert_ids.utf8()))
        receipts["slot"] = slots_of(devices)
    receipts["day"] = times // DAY_MS % DAYS
    types = _type_hashes(event_types)
    known_as = _type_hashes(source_types.otherwise(event_types)) if source_types else types
    digest = mixed(mixed(devices ^ known_as) ^ times.view(np.uint64)) >> _TYPE_BITS + KIND_BITS
    receipts["occurrence"] = (
        types >> 64 - _TYPE_BITS << 64 - _TYPE_BITS | digest << KIND_BITS | id_kinds
    )
    return receipts, devices


def set_identities(receipts: Receipts, names: Texts) -> None:
    """Set the slots and digests of receipts from names, whatever their devices."""
    digests = np.frombuffer(b"".join(map(xxh3_128_digest, texts.to_list(names))), _DIGEST)
    for part in ("slot", "high", "low"):
        receipts[part] = digests[part]


def _type_hashes(types: Column) -> NDArray[np.uint64]:
    names, codes = types.distinct()
    return np.fromiter(map(_type_hash, names), np.uint64, len(names))[codes]


def _type_hash(name: str) -> int:
    """Hash an event type.

    The top bits stay readable in a receipt, so that `verify` can tell types apart.
    """
    digest = xxh3_64_intdigest(name.encode())
    is_identify = name in (fields.IDENTIFY, fields.GROUP_IDENTIFY)
    code = IDENTIFY_CODE if is_identify else 1 + digest % (TYPE_CODES - 1)
    return code << 64 - _TYPE_BITS | digest >> _TYPE_BITS


def type_code(name: str) -> int:
    return _type_hash(name) >> 64 - _TYPE_BITS


def digests_in(ids: Column) -> NDArray[np.uint64]:
    """Digest each id in a column. A null gives 0."""
    if ids.store.size > 2 * len(ids):
        return np.where(ids.is_present(), texts.digests_of(ids.utf8()), 0)
    return np.where(ids.is_present(), np.append(ids.store.digests, np.uint64(0))[ids.codes], 0)


def mixed(values: NDArray[Any]) -> NDArray[Any]:
    """Scramble 64-bit numbers, with SplitMix64's finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        values = np.multiply(values ^ values >> shift, np.uint64(factor))
    return values


def as_bytes(receipts: Receipts) -> list[bytes]:
    return list(receipts.view(f"V{RECEIPT.itemsize}").tolist())


def only_receipts(wider: Receipts) -> Receipts:
    return as_type(wider, RECEIPT)


def as_type(records: Receipts, kind: np.dtype[Any]) -> Receipts:
    """Convert records to a type with more or fewer fields at its end. New ones are zeros."""
    rows, width = np.zeros((len(records), kind.itemsize), np.uint8), records.dtype.itemsize
    given = np.ascontiguousarray(records).view(np.uint8).reshape(-1, width)
    rows[:, :width] = given[:, : kind.itemsize]
    return rows.view(kind).ravel()


def id_kind_of(receipt: bytes) -> int:
    return receipt[-1] % (1 << KIND_BITS)


def id_kinds_of(receipts: Receipts) -> NDArray[np.uint8]:
    kinds: NDArray[np.uint8] = receipts["occurrence"].astype(np.uint8) % (1 << KIND_BITS)
    return kinds


def are_profiles(receipts: Receipts) -> NDArray[np.bool_]:
    return id_kinds_of(receipts) >= IdKind.USER


def occurrences_of(receipts: Receipts) -> NDArray[np.uint64]:
    occurrences: NDArray[np.uint64] = receipts["occurrence"] >> KIND_BITS
    return occurrences


def under_any_name(occurrences: NDArray[Any]) -> NDArray[np.uint64]:
    """Drop the type's code from occurrences, so that they match after code has renamed events."""
    return np.asarray(occurrences % np.uint64(1 << 64 - _TYPE_BITS))


def type_codes_of(receipts: Receipts) -> NDArray[np.int64]:
    codes: NDArray[np.int64] = (receipts["occurrence"] >> 64 - _TYPE_BITS).astype(np.int64)
    return codes


def slots_of(devices: NDArray[np.uint64]) -> NDArray[Any]:
    return devices >> 48


def partitions_of(slots: NDArray[Any], partitions: int) -> NDArray[np.int64]:
    """Find each slot's partition. These are ranges, so any number of them can share a ledger."""
    return slots.astype(np.int64) * partitions // SLOTS


def slots_in(partition: int, partitions: int) -> range:
    return range(-(-partition * SLOTS // partitions), -(-(partition + 1) * SLOTS // partitions))


_CONTENT_BITS = 44
_BELOW_STATE = _CONTENT_BITS + KIND_BITS
_NUMBERS_START_SECONDS = 1_700_000_000


def profile_receipts(names: Texts, contents: NDArray[np.uint64], kind: IdKind) -> Receipts:
    """Make profiles' receipts from the top bits of `contents`, with no update's number yet."""
    receipts = np.zeros(len(names), RECEIPT)
    set_identities(receipts, side_by_side(b"%d\0" % kind, names))
    receipts["occurrence"] = contents >> 64 - _CONTENT_BITS << KIND_BITS | np.uint64(kind)
    return receipts


def first_number(run_started: float) -> int:
    """Number a run's first updates by the clock, so that a new ledger repeats no insert_id."""
    return max(1, int(run_started) - _NUMBERS_START_SECONDS)


def contents_of(receipts: Receipts) -> NDArray[Any]:
    contents: NDArray[Any] = receipts["occurrence"] % (1 << _BELOW_STATE)
    return contents


def states_of(receipts: Receipts) -> NDArray[np.int64]:
    """Return each profile's state: twice its update's number, plus 1 once that is acknowledged."""
    low = (receipts["occurrence"] >> _BELOW_STATE).astype(np.int64)
    states: NDArray[np.int64] = receipts["day"].astype(np.int64) << 16 | low
    return states


def with_states(receipts: Receipts, states: NDArray[Any]) -> Receipts:
    changed, states = receipts.copy(), states.astype(np.uint64)
    changed["day"] = states >> 16
    changed["occurrence"] = states << _BELOW_STATE | contents_of(receipts)
    return changed


def latest_only(receipts: Receipts) -> Receipts:
    """Keep the latest receipt of each profile, in the order of `low`."""
    ordered = receipts.take(np.argsort(receipts["low"].astype(np.uint64)))
    starts, states = run_starts(ordered["low"], ordered["high"]), states_of(ordered)
    numbers = starts.cumsum() - 1
    latest = indexes_of(states == np.maximum.reduceat(states, indexes_of(starts))[numbers])
    return ordered.take(latest[run_starts(numbers[latest])])


def stored_for(asked: Receipts, stored: Receipts) -> Receipts:
    """Find the latest stored receipt of each asked profile, or zeros if it has none."""
    latest = latest_only(stored)
    if not len(latest):
        return np.zeros(len(asked), RECEIPT)
    found = latest.take(latest["low"].astype(np.uint64).searchsorted(asked["low"]), mode="clip")
    found[(found["low"] != asked["low"]) | (found["high"] != asked["high"])] = 0
    return found
