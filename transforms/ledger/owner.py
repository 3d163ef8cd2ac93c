"""Which destination and key a ledger's receipts are true for."""

import hashlib
import secrets
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from transforms.core.errors import RunStopped, UsageError
from transforms.destinations.secret import Secret
from transforms.ledger.faults import FORMAT_VERSION, Versioned, check_version, damaged
from transforms.runtime import storage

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
        """A ledger without receipts binds nobody, so a mistyped key costs nothing."""
        owner = self.read()
        if owner is None and has_receipts and not adopt_key:
            raise damaged(self._path, "it is missing", _IF_DELETED)
        is_ours = owner and owner.destination == self._destination and _fits(owner, key)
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
        if key is not None and not _fits(owner, key):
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


def _fits(owner: _Owner, key: str) -> bool:
    return owner.key_fingerprint == _fingerprint(key, owner.key_salt)


def _fingerprint(key: str, salt: str) -> str:
    return hashlib.pbkdf2_hmac("sha256", key.encode(), salt.encode(), _HASH_ROUNDS, 16).hex()
