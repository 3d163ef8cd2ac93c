"""A ledger's folder: its format version, whose it is, and what is said when it cannot be used."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.destinations.destination import Secret
from ampfill.transforms.runtime import storage

FORMAT_VERSION = 4


class Versioned(msgspec.Struct):
    format_version: int


def ledger_in(output: str) -> str:
    return storage.join(output, "ledger")


def make_output(output: str, *, with_ledger: bool) -> None:
    """Make an output folder and its parts so that other users of the machine cannot enter them."""
    for folder in (output, storage.join(output, "runs"), *[ledger_in(output)] * with_ledger):
        storage.make_private(folder)


def receipts_folder(ledger: str) -> str:
    return storage.join(ledger, "receipts")


def orders_folder(ledger: str) -> str:
    return storage.join(ledger, "orders")


def sessions_folder(ledger: str) -> str:
    return storage.join(ledger, "sessions")


def damaged(path: str, cause: str, if_deleted: str) -> RunStopped:
    return RunStopped(
        f"The ledger file {path} is damaged ({cause}), so what was sent before is uncertain. "
        f"Restore it from a backup. If you delete it instead, {if_deleted}."
    )


def check_version(path: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise RunStopped(
            f"The ledger file {path} has format version {version}, from a newer ampfill. This one "
            f"reads up to {FORMAT_VERSION}: upgrade it."
        )


@contextmanager
def storage_errors(folder: str, verb: str, kind: type[Exception] = RunStopped) -> Iterator[None]:
    try:
        yield
    except (RunStopped, UsageError):
        raise
    except Exception as error:  # The GCS client's errors share no base class with OSError.
        raise kind(
            f"Cannot {verb} the ledger in {folder}: {storage.explain(error)}. Nothing is sent "
            "without receipts, so fix that first."
        ) from error


_HASH_ROUNDS = 20_000
_IF_DELETED = "pass --adopt_key once, with the key of the project that this folder has sent to"


class _Owner(Versioned, omit_defaults=True):
    """The content of ledger.json. It has only the version until a run has claimed the ledger."""

    destination: str = ""
    key_salt: str = ""
    key_fingerprint: str = ""


class Ownership:
    def __init__(self, folder: str, destination: str = "") -> None:
        self._folder = folder
        self._path = storage.join(folder, "ledger.json")
        self._destination = destination

    def read(self) -> _Owner | None:
        if not storage.exists(self._path):
            return None
        data = storage.read(self._path)
        try:
            check_version(self._path, msgspec.json.decode(data, type=Versioned).format_version)
            owner = msgspec.json.decode(data, type=_Owner)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise damaged(self._path, str(error), _IF_DELETED) from None
        return owner if owner.destination else None

    def mark_version(self) -> None:
        """Store today's format version, which earlier releases refuse, and keep the owner."""
        self._write(replace(self.read() or _Owner(0), format_version=FORMAT_VERSION))

    def claim(self, key: str, has_receipts: bool, adopt_key: bool) -> None:
        """Bind the ledger to this destination and key, or raise if it is another's.

        A ledger without receipts binds nobody, so a mistyped key costs nothing.
        """
        owner = self.read()
        if owner is None and has_receipts and not adopt_key:
            raise damaged(self._path, "it is missing", _IF_DELETED)
        is_ours = owner and owner.destination == self._destination and _is_key_of(owner, key)
        if owner and has_receipts and not is_ours:
            self._compare(owner, None if adopt_key else key)
        if not is_ours:
            salt = secrets.token_hex(16)
            self._write(_Owner(FORMAT_VERSION, self._destination, salt, _fingerprint(key, salt)))

    def _write(self, owner: _Owner) -> None:
        storage.write(self._path, msgspec.json.format(msgspec.json.encode(owner)) + b"\n")

    def check(self, key: str | None) -> None:
        if owner := self.read():
            self._compare(owner, key)

    def _compare(self, owner: _Owner, key: str | None) -> None:
        if owner.destination != self._destination:
            raise UsageError(
                f"The ledger in {self._folder} lists what was sent to {owner.destination}, and "
                f"this run sends to {self._destination}. Give each destination its own --output."
            )
        if key is not None and not _is_key_of(owner, key):
            raise UsageError(
                f"The ledger in {self._folder} was written with another key. If this is a "
                "different project, give it a new --output folder. If the key was rotated and the "
                "project is the same, pass --adopt_key once."
            )


class Claim(NamedTuple):
    """A run's hold on a ledger. Two runs with different keys can both claim an empty one."""

    ownership: Ownership
    key: Secret

    def confirm(self) -> None:
        try:
            self.ownership.check(self.key.value)
        except UsageError as error:
            raise RunStopped(str(error)) from None


def _is_key_of(owner: _Owner, key: str) -> bool:
    return owner.key_fingerprint == _fingerprint(key, owner.key_salt)


def _fingerprint(key: str, salt: str) -> str:
    return hashlib.pbkdf2_hmac("sha256", key.encode(), salt.encode(), _HASH_ROUNDS, 16).hex()
