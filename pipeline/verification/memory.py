"""What earlier runs of `verify` have seen, so that no hour need be read twice."""

import cramjam
import msgspec
import numpy as np
from xxhash import xxh3_64_digest

from pipeline.verification.verdicts import Verdicts
from transforms.ledger.faults import FORMAT_VERSION, Versioned, check_version, damaged
from transforms.ledger.receipts.sendings import Sending
from transforms.runtime import storage

_CHECKSUM_BYTES = 8
_IF_DELETED = "`verify` reads every hour again, and can no longer find events that have expired"


class Recalled(msgspec.Struct, array_like=True):
    packed: bytes
    view: str
    """Which export all of its hours were read whole from. Empty if they never were."""

    @classmethod
    def of(cls, findings: Verdicts, view: str) -> "Recalled":
        return cls(bytes(cramjam.zstd.compress(findings.tobytes(), level=1)), view)

    def findings(self) -> Verdicts:
        """Of a sending's receipts, in the order in which they are stored."""
        return np.frombuffer(cramjam.zstd.decompress(self.packed), np.uint8)


class Memory(msgspec.Struct):
    format_version: int
    sendings: dict[str, Recalled] = {}
    types: dict[str, dict[str, int]] = {}
    """By export, the last hour in which it showed each type."""
    own_exports: set[str] = set()
    """Those that have shown one of the ledger's events."""
    marked_hours_read: set[int] = set()


def key_of(sending: Sending, length: int) -> str:
    """A repair leaves a sending shorter."""
    return f"{sending.name}:{length}"


def read_memory(ledger: str) -> Memory:
    try:
        data = storage.read(path := _path(ledger))
    except FileNotFoundError:
        return Memory(FORMAT_VERSION)
    content, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    if xxh3_64_digest(content) != checksum:
        raise damaged(path, "its checksum is wrong", _IF_DELETED)
    check_version(path, msgspec.msgpack.decode(content, type=Versioned).format_version)
    return msgspec.msgpack.decode(content, type=Memory)


def write_memory(ledger: str, memory: Memory) -> None:
    content = msgspec.msgpack.encode(memory)
    storage.write(_path(ledger), content + xxh3_64_digest(content))


def _path(ledger: str) -> str:
    return storage.join(ledger, "verified.msgpack")
