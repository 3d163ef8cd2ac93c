"""From the bytes of an export's file to the digests by which receipts know its events.

This runs in helper processes, one for each core, so it imports little.
"""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
from isal import isal_zlib
from xxhash import xxh3_128_digest

_GZIP_MAGIC = b"\x1f\x8b"
_GZIP = 31
_BLOCK_BYTES = 1 << 20
_LONGEST_LINE_BYTES = 32_000_000
_LONGEST_TYPE = 1_024


class Stripe(NamedTuple):
    """A worker's share of a file that several read: block `number` of every `of` blocks."""

    number: int
    of: int


class Digested(NamedTuple):
    digests: bytes
    """A 16-byte digest of each event, under every name that a receipt could know it by."""
    events: int
    types: set[str]
    fault: str


class _Exported(msgspec.Struct, gc=False):
    insert_id: str | int | None = msgspec.field(name="$insert_id", default=None)
    device_id: str | int | None = None
    user_id: str | int | None = None
    event_type: Any = None


_decode_lines = msgspec.json.Decoder(_Exported).decode_lines


def type_as_exported(name: str) -> str:
    return name[:_LONGEST_TYPE]


class Digester:
    """Digests an export's files.

    For each it is sent a Stripe, the bytes in pieces, and then no bytes.
    """

    def __init__(self, has_keys: bool) -> None:
        """`has_keys` says that the ledger knows some events by their insert_id alone."""
        self._has_keys = has_keys
        self._is_broken, self._fault = False, ""
        self._begin(Stripe(0, 1))

    def __call__(self, message: Stripe | bytes) -> Digested:
        digests, count, types = [], 0, set[str]()
        if isinstance(message, Stripe):
            self._begin(message)
        elif not self._is_broken:
            try:
                for events in map(self._events_in, self._own_blocks(message)):
                    digests.append(b"".join(map(xxh3_128_digest, self._names_of(events))))
                    count += len(events)
                    types.update([str(event.event_type) for event in events])
            except (isal_zlib.error, ValueError) as error:  # type: ignore[misc]
                self._is_broken, self._fault = True, str(error)
        return Digested(b"".join(digests), count, set(map(type_as_exported, types)), self._fault)

    def _begin(self, stripe: Stripe) -> None:
        self._stripe, self._blocks = stripe, 0
        self._is_gzip: bool | None = None
        self._inflater = isal_zlib.decompressobj(_GZIP)
        self._unfinished = b""
        self._is_broken, self._fault = False, ""

    def _own_blocks(self, data: bytes) -> Iterator[bytes]:
        """Yield this stripe's blocks of whole lines, as more of the file arrives."""
        if self._is_gzip is None:
            self._is_gzip = data.startswith(_GZIP_MAGIC)
            if not data:
                raise ValueError("it has no bytes")
        if self._is_gzip and not (data or self._inflater.eof):
            raise ValueError("it is cut short")
        for plain in self._inflated(data) if self._is_gzip else [data] * bool(data):
            if not (end := 1 + plain.rfind(b"\n")):
                if len(self._unfinished) > _LONGEST_LINE_BYTES:
                    raise ValueError("it does not hold lines of JSON")
                self._unfinished += plain
                continue
            self._blocks += 1
            if self._blocks % self._stripe.of == self._stripe.number:
                yield b"".join([self._unfinished, memoryview(plain)[:end]])
            self._unfinished = plain[end:]
        if not (data or self._stripe.number):
            yield self._unfinished

    def _inflated(self, data: bytes) -> Iterator[bytes]:
        """Decompress a gzip file, which may be several, one after another."""
        is_full = False
        while data or is_full:
            if self._inflater.eof:
                self._inflater = isal_zlib.decompressobj(_GZIP)
            yield (plain := self._inflater.decompress(data, _BLOCK_BYTES))
            has_ended = self._inflater.eof
            is_full = len(plain) == _BLOCK_BYTES and not has_ended
            data = self._inflater.unused_data if has_ended else self._inflater.unconsumed_tail

    def _events_in(self, block: bytes) -> list[_Exported]:
        try:
            return _decode_lines(block)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            # Others' events may hold what only a lenient parser takes.
            lines = filter(bytes.strip, block.split(b"\n"))
            return list(filter(None, map(self._leniently, lines)))

    def _leniently(self, line: bytes) -> _Exported | None:
        try:
            row = json.loads(line.decode("utf-8-sig", "replace"))
            given = map(row.get, _Exported.__struct_encode_fields__)
        except (ValueError, AttributeError, RecursionError):
            self._fault = "a line of it is not a JSON object"
            return None
        return _Exported(*(one and str(one).encode(errors="replace").decode() for one in given))

    def _names_of(self, events: list[_Exported]) -> Iterator[bytes]:
        known = [event for event in events if event.insert_id is not None]
        names = [f"{one.device_id}\0{one.insert_id}" for one in known]
        # An event that was sent with no device comes back with a made-up one.
        names += [
            f"{one.user_id}\0{one.insert_id}"
            for one in known
            if one.user_id is not None and one.user_id != one.device_id
        ]
        if self._has_keys:
            names += [str(one.insert_id) for one in known]
        return map(str.encode, names)
