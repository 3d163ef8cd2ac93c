"""Encoded events: the one kind of element from the mapping stage to the request.

Their bodies lie in one buffer, with arrays of facts beside it. A stage picks and joins them by
array, so an event is never a Python object of its own.
"""

import enum
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import cramjam
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ampfill.transforms.core.arrays import (
    Indexes,
    Mask,
    concat_records,
    grouped,
    indexes_of,
    mask_at,
    starts_of,
)
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.texts import TEXTS, Texts
from ampfill.transforms.core.dead_letters import DeadLetter, Origin, place_of
from ampfill.transforms.core.doubts import ACCEPTABLE, Doubt, Doubts
from ampfill.transforms.core.receipts import RECEIPT, Receipts, are_profiles, only_receipts

AMOUNT_BITS = 16


class Hint(enum.IntFlag):
    VENDORS_ID = enum.auto()
    """The event's insert_id is the vendor's, which comes again when a request was retried."""
    BOOKS_ONCE = enum.auto()
    """The event is left out if its device has booked its order before."""
    MAY_BE_LINE_ITEM = enum.auto()
    """Nothing in the mapping says whether an identical row is the same event."""
    WAS_HELD_AS_REPEAT = enum.auto()
    """The event is from a letter that was held as a repeat, so it resembles a sent one."""
    CHANGES_PROFILE = enum.auto()
    SETS_USER_PROPERTIES = enum.auto()
    HAS_ONE_ID_COLUMN = enum.auto()
    """The event's vendor keeps the ids of users and of anonymous visitors in the same column."""
    HAS_UNMARKED_ID = enum.auto()
    """Nothing in the event's row says which of the two its id is."""
    # Of rows with one id, the one with the lowest of the next four is sent.
    AMONG_OTHER_TYPES = enum.auto()
    NO_PROPERTIES = enum.auto()
    IS_UPDATE = enum.auto()
    """A change log gives the event as a later version of a row."""
    IS_EARLY = enum.auto()
    """The event is from a table that its vendor replaces with a final one."""
    IS_RESHAPED = enum.auto()
    """Code has changed the event since it got its id, and may change it otherwise next time."""
    TRACKS_NO_USER = enum.auto()
    """The event is of a type that adds no tracked user to the bill."""
    IS_SOUGHT = enum.auto()
    """The event's row holds the value that `find` looks for."""


MAY_HAVE_A_BETTER_ROW = Hint.AMONG_OTHER_TYPES | Hint.NO_PROPERTIES | Hint.IS_UPDATE | Hint.IS_EARLY
BESIDE_A_KEY = (
    Hint.IS_UPDATE
    | Hint.IS_EARLY
    | Hint.HAS_ONE_ID_COLUMN
    | Hint.HAS_UNMARKED_ID
    | Hint.IS_RESHAPED
)
"""The hints that still count if the mapping has a `key`."""


def order_digest(order_id: str, amount: float) -> int:
    """Digest an order's id, with its amount in the last bits.

    Ledgers store this, so it never changes.
    """
    of_amount = xxh3_64_intdigest(f"{amount:.6f}".encode()) % (1 << AMOUNT_BITS)
    of_id = xxh3_64_intdigest(order_id.encode(errors="backslashreplace")) >> AMOUNT_BITS + 1
    return of_id << AMOUNT_BITS | of_amount


FOR_LEDGER = np.dtype(
    [
        *RECEIPT.descr,
        ("detail", "i8"),
        ("twin", "u8"),
        ("device_slot", "u4"),  # These two are wider than they need, to keep the next ones aligned.
        ("hints", "u4"),
        ("rank_high", "u8"),
        ("rank_low", "u8"),
    ]
)
"""What the ledger needs to know of an event.

`detail` is a profile's rank, or a digest of an event whose insert_id is not made of its content.
`twin` is a digest of its device, time and event_id, if it has one.
The two parts of its rank sort events into the order of the input.
"""
FACTS = np.dtype(
    [
        *FOR_LEDGER.descr,
        ("size", "u4"),  # Of its body.
        ("device", "u8"),  # Digests of its key, of its user or else 0, and of its origin.
        ("user", "u8"),
        ("origin", "u8"),
        ("time", "i8"),  # For a profile, its rank.
        ("position", "i8"),
        ("revenue_micros", "f8"),
        ("booking", "u8"),  # With revenue: the `name_code` of its currency, and then of its type.
        ("order_digest", "u8"),  # Or 0.
        ("event_id", "i8"),  # Or -1.
        ("doubts", "u8"),  # A digest of them, or 0.
        ("group", "u8"),  # Events of one group stay in order. Usually it is the device.
        ("session", "i8"),  # If its mapping has a gap: its own session's start, or NEEDS_SESSION.
    ]
)
NEEDS_SESSION = -1
_SCHEMA = pa.schema(dict.fromkeys(("body", "key", "user", "sort_key"), TEXTS))
"""`key` is the device_id, else the user_id. `sort_key` is filled only while they are sorted."""
_BYTES_BESIDE_BODY = 250
_MOST = 0.9
_PIECE_BYTES = 2_000_000
_SKIPPING = 8
"""LZ4's acceleration. It saves a quarter of the time, for a twentieth more bytes."""


class Page(NamedTuple):
    """Where packed events wait in a temporary file."""

    offset: int
    size: int


class Delivered(NamedTuple):
    """What is still needed of events that have been sent."""

    facts: NDArray[Any]
    origins: dict[int, Origin]


def count_by_day(facts: NDArray[Any], origins: Mapping[int, Origin]) -> Counter[tuple[str, int]]:
    """Count events by their input's name and their day. Profiles have no day."""
    counts, has_day = Counter[tuple[str, int]](), ~are_profiles(facts)
    names = {origin.input for origin in origins.values()}
    for name in names:
        digests = np.array([n for n, origin in origins.items() if origin.input == name], np.uint64)
        is_its = has_day & np.isin(facts["origin"], digests) if len(names) > 1 else has_day
        sizes = np.bincount(facts["day"][is_its])
        counts.update({(name, day): int(sizes[day]) for day in np.flatnonzero(sizes).tolist()})
    return counts


class _Compressed:
    """A table of texts that stays compressed until it is needed, as most stages read only facts."""

    def __init__(self, data: bytes | memoryview, length: int) -> None:
        self.data, self._length = data, length

    def __len__(self) -> int:
        return self._length

    @cached_property
    def table(self) -> pa.RecordBatch:
        return pa.ipc.read_record_batch(_decompressed(self.data), _SCHEMA)


class Events:
    """Any number of events, each with its JSON body and a record of `FACTS` about it.

    >>> facts = np.zeros(3, FACTS)
    >>> facts["position"], facts["time"] = [2, 3, 4], [30, 10, 20]
    >>> bodies = texts.texts_of([b'{"n":0}', b'{"n":1}', b'{"n":2}'])
    >>> events = Events.of(Origin("orders.csv", unit="line"), facts, body=bodies)

    A stage decides by the facts, and picks events without reading their bodies:

    >>> early = events.only(events.facts["time"] < 25)
    >>> len(early), early.place(0)
    (2, 'orders.csv line 3')

    Between stages they travel packed. A request joins their bodies as they are:

    >>> b"".join(unpacked(early.packed()).bodies(b","))
    b'{"n":1},{"n":2}'
    """

    def __init__(
        self,
        tables: list[pa.RecordBatch | _Compressed],
        facts: NDArray[Any],
        origins: dict[int, Origin],
        doubts: dict[int, Doubts],
        kept: Indexes | None = None,
    ) -> None:
        """`kept` are their places in the tables, if those hold other events too.

        `origins` and `doubts` give what the digests in their facts stand for.
        """
        self._texts = tables, kept
        self._packed: bytes | None = None
        self.facts = facts
        self.origins = origins
        self._doubts = doubts

    def _like(
        self, tables: list[Any], facts: NDArray[Any], kept: Indexes | None = None
    ) -> "Events":
        return Events(tables, facts, self.origins, self._doubts, kept)

    @classmethod
    def of(cls, origin: Origin, facts: NDArray[Any], **columns: Texts) -> "Events":
        facts["origin"] = digest = xxh3_64_intdigest(ascii(origin).encode())
        facts["size"] = texts.lengths_of(columns["body"])
        arrays = [columns.get(name, pa.nulls(len(facts), TEXTS)) for name in _SCHEMA.names]
        table = pa.RecordBatch.from_arrays(arrays, schema=_SCHEMA)
        return cls([table], facts, {digest: origin}, {})

    @classmethod
    def concat(cls, parts: Iterable["Events"]) -> "Events":
        """Join sets of events.

        Their texts are copied only when needed, and so once for several joins.
        """
        filled = list(filter(None, parts))
        if len(filled) <= 1:
            return filled[0] if filled else NO_EVENTS
        facts = concat_records([part.facts for part in filled], FACTS)
        origins = {digest: one for part in filled for digest, one in part.origins.items()}
        if len(origins) > len(filled):
            origins = {digest: origins[digest] for digest in np.unique(facts["origin"]).tolist()}
        stored, kept = [part._texts for part in filled], None
        if any(places is not None for _, places in stored):
            sizes = np.array([sum(map(len, tables)) for tables, _ in stored])
            parts_kept = zip(stored, sizes, starts_of(sizes), strict=False)
            kept = np.concatenate(
                [start + (np.arange(n) if at is None else at) for (_, at), n, start in parts_kept]
            )
        doubts = {digest: some for part in filled for digest, some in part._doubts.items()}
        every = [table for tables, _ in stored for table in tables]
        whole = cls(every, facts, origins, doubts, kept)
        whole.weight = sum(part.weight for part in filled)
        return whole

    @property
    def table(self) -> pa.RecordBatch:
        table, kept = self._in_one()
        if kept is not None:
            table = table.take(kept)
            self._texts = [table], None
        return table

    def _in_one(self) -> tuple[pa.RecordBatch, Indexes | None]:
        tables, kept = self._tables(), self._texts[1]
        self._texts = [pa.concat_batches(tables) if tables[1:] else tables[0]], kept
        return self._texts[0][0], kept

    def _tables(self) -> list[pa.RecordBatch]:
        return [one.table if isinstance(one, _Compressed) else one for one in self._texts[0]]

    def __len__(self) -> int:
        return len(self.facts)

    def __getitem__(self, part: slice) -> "Events":
        """Return a slice, which shares the buffers and so keeps them whole in memory."""
        table, kept = self._in_one()
        if kept is None:
            return self._like([table[part]], self.facts[part])
        at = kept[part]
        first, stop = (at[0], at[-1] + 1) if len(at) else (0, 0)
        return self._like([table[first:stop]], self.facts[part], at - first)

    def take(self, at: Indexes) -> "Events":
        table, kept = self._in_one()
        taken = table.take(at if kept is None else kept[at])
        return self._like([taken], self.facts.take(at))

    def only(self, wanted: Mask) -> "Events":
        if wanted.all():
            return self
        at = np.flatnonzero(wanted)
        if not len(at) or (len(at) < _MOST * len(self) and self._packed is None):
            return self.take(at) if len(at) else NO_EVENTS
        return self.at(at)

    def at(self, at: Indexes) -> "Events":
        """Pick events by indexes that are in order.

        Their texts are copied only when a later step must.
        """
        tables, kept = self._texts
        return self._like(tables, self.facts.take(at), at if kept is None else kept[at])

    def by(self, keys: NDArray[Any]) -> Iterator[tuple[int, "Events"]]:
        """Yield each distinct key with a copy of its events, in their order."""
        return ((key, self.take(at)) for key, at in grouped(keys))

    def in_runs(self, lengths: Indexes) -> Iterator[tuple[int, "Events"]]:
        """Cut the events into runs of these lengths, and yield each filled one with its number."""
        numbers, starts = indexes_of(lengths > 0), starts_of(lengths)
        sizes = np.add.reduceat(self.sizes + _BYTES_BESIDE_BODY, starts[numbers])
        edges, table = starts.tolist(), self.table
        for number, weight in zip(numbers.tolist(), sizes.tolist(), strict=True):
            start, stop = edges[number : number + 2]
            run = self._like([table.slice(start, stop - start)], self.facts[start:stop])
            run.weight = weight
            yield number, run

    def in_parts(self, most_events: int, most_bytes: int) -> Iterator["Events"]:
        start, ends = 0, np.cumsum(self.sizes)
        while start < len(self):
            stop = int(ends.searchsorted(ends[start] - self.sizes[start] + most_bytes)) + 1
            stop = min(stop, start + most_events)
            yield self[start:stop]
            start = stop

    def with_texts(self, name: str, column: Texts) -> "Events":
        """Replace one column of texts. A body must have the size that its facts give."""
        table = self.table.set_column(_SCHEMA.get_field_index(name), name, column)
        return self._like([table], self.facts)

    def with_facts(self, facts: NDArray[Any]) -> "Events":
        tables, kept = self._texts
        return self._like(tables, facts, kept)

    def copy_of_facts(self) -> NDArray[Any]:
        """Copy the facts. numpy's own copy goes field by field, and takes many times as long."""
        return concat_records([self.facts], FACTS)

    def with_doubts(self, found: Mapping[Doubt, Indexes]) -> "Events":
        """Add each doubt to the events at its indexes, of which none may come twice."""
        facts = self.copy_of_facts()
        for doubt, at in found.items():
            facts["doubts"][at] += np.uint64(xxh3_64_intdigest(ascii(doubt).encode()))
        doubted = np.flatnonzero(facts["doubts"])
        examples = doubted[np.unique(facts["doubts"][doubted], return_index=True)[1]]
        before, is_example = self.facts["doubts"], mask_at(examples, len(self))
        theirs = {n: self._doubts.get(int(before[n]), ()) for n in examples.tolist()}
        for doubt, at in found.items():
            for n in at[is_example[at]].tolist():
                theirs[n] += (doubt,)
        doubts = {int(facts["doubts"][n]): some for n, some in theirs.items()}
        return Events(self._texts[0], facts, self.origins, doubts, self._texts[1])

    def without_doubts(self) -> "Events":
        """Drop the doubts, which later stages would otherwise carry through every join."""
        return Events(self._texts[0], self.facts, self.origins, {}, self._texts[1])

    def by_doubts(self) -> Iterator[tuple[Doubts, Indexes]]:
        """Yield each set of doubts that some events have, with the indexes of those events."""
        doubted = np.flatnonzero(self.facts["doubts"]) if self._doubts else np.empty(0, np.intp)
        for digest, at in grouped(self.facts["doubts"][doubted]):
            yield self._doubts[digest], doubted[at]

    @property
    def sizes(self) -> NDArray[np.int64]:
        return self.facts["size"].astype(np.int64)

    @cached_property
    def weight(self) -> int:
        """Roughly the events' memory. The weights of parts add up to that of the whole."""
        return int(np.add.reduce(self.facts["size"])) + _BYTES_BESIDE_BODY * len(self)

    def bodies(self, between: bytes) -> Iterator[bytes | memoryview]:
        """Yield the joined bodies in pieces, so that a large request is never copied whole."""
        tables = self._tables() if self._texts[1] is None else [self.table]
        step = max(1, len(self) * _PIECE_BYTES // max(self.weight, 1))
        parts, length = list[Texts](), 0
        for column in (table.column(0) for table in tables):
            for start in range(0, len(column), step):
                if length >= step:
                    yield from (texts.join_with(pa.concat_arrays(parts), between), between)
                    parts, length = [], 0
                parts.append(column.slice(start, step) if len(column) > step else column)
                length += len(parts[-1])
        if parts:
            yield texts.join_with(pa.concat_arrays(parts), between)

    def names(self, column: str) -> list[Any]:
        """Return each event's `key` or `user`, as text or None."""
        return [name or None for name in texts.to_list(self.table[column].view(pa.large_string()))]

    def are_among(self, column: str, names: Collection[str]) -> Mask:
        return texts.as_mask(
            pa.compute.is_in(self.table[column], texts.texts_of(list(filter(None, names))))
        )

    def receipts(self) -> Receipts:
        return only_receipts(self.facts)

    def by_origin(self) -> Iterator[tuple[Origin, Mask]]:
        digests = self.facts["origin"]
        for digest in np.unique(digests).tolist() if len(self.origins) > 1 else self.origins:
            yield self.origins[digest], digests == np.uint64(digest)

    def input_name(self) -> str:
        """Name the input of events that waited together, as those all have the same."""
        return next(iter(self.origins.values())).input

    def count_by_input(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for origin, is_its in self.by_origin():
            counts[origin.input] += int(is_its.sum())
        return counts

    def as_delivered(self) -> Delivered:
        return Delivered(self.facts, self.origins)

    def place(self, at: int) -> str:
        """Say where one event came from, like `events.csv line 12`."""
        origin, position = self.origins[int(self.facts["origin"][at])], self.facts["position"][at]
        return place_of(origin, int(position))

    def letters(self, reason: str, message: str, retryable: bool = False) -> list[DeadLetter]:
        return [
            DeadLetter(
                "deliver",
                reason,
                message,
                self.origins[int(facts["origin"])],
                int(facts["position"]),
                event=body,
                retryable=retryable,
                receipt=facts.tobytes()[: RECEIPT.itemsize],
                doubts=tuple(
                    d for d in self._doubts.get(int(facts["doubts"]), ()) if d.kind in ACCEPTABLE
                ),
            )
            for body, facts in zip(texts.to_list(self.table["body"]), self.facts, strict=True)
        ]

    def packed(self) -> bytes:
        """Compress the events, for another process or a temporary file."""
        if self._packed is not None:
            return self._packed
        parts = (
            _compressed(memoryview(self.table.serialize())),
            _compressed(self.facts.view(np.uint8)),
        )
        in_use = np.unique(self.facts["doubts"]).tolist() if self._doubts else ()
        doubts = {digest: self._doubts[digest] for digest in in_use if digest}
        return msgspec.msgpack.encode((*parts, self.origins, doubts))

    def __reduce__(self) -> tuple[Any, ...]:
        # So a helper process does the compressing, and the main one only stores its bytes.
        return unpacked, (self.packed(),)


NO_EVENTS = Events.of(Origin(""), np.zeros(0, FACTS), body=texts.texts_of([]))

_Packed = tuple[memoryview, memoryview, dict[int, Origin], dict[int, Doubts]]
_decode = msgspec.msgpack.Decoder(_Packed).decode


def unpacked(data: bytes) -> Events:
    table, packed_facts, origins, doubts = _decode(data)
    facts = np.frombuffer(_decompressed(packed_facts), FACTS)
    events = Events([_Compressed(table, len(facts))], facts, origins, doubts)
    events._packed = data
    return events


def _compressed(data: Any) -> memoryview:
    return memoryview(cramjam.lz4.compress_block(data, mode="fast", acceleration=_SKIPPING))


def _decompressed(data: bytes | memoryview) -> pa.Buffer:
    """Decompress a block, which begins with its size. Arrow need not clear the memory first."""
    return pa.decompress(data[4:], int.from_bytes(data[:4], "little"), "lz4_raw")
