"""Where events go, how fast, and where a worker finds the key. No message here repeats a key."""

import os
import re
from dataclasses import dataclass, replace

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.deliver.scheduling.request import Policy
from ampfill.transforms.destinations.destination import ENVELOPE_BYTES, Destination, Secret
from ampfill.transforms.runtime import storage

SECRET_VERSION = re.compile(r"projects/[\w.:-]+/secrets/[\w-]+(/versions/[\w-]+)?")
_KEY = re.compile(r"[!-~]{1,400}")


@dataclass(frozen=True)
class KeySource:
    """Where a worker finds a key: in a secret, a file, or else one of the variables."""

    variables: tuple[str, ...]
    secret_version: str | None = None
    file: str | None = None
    flag: str = "--api_key"
    """The beginning of its two flags, which end in `_file` and `_secret`."""

    def load(self) -> Secret:
        where, text = self._find()
        if not where:
            kind = "secret key" if self.flag == "--secret_key" else "key"
            raise UsageError(
                f"There is no {kind}. Set {' or '.join(self.variables)}, or pass {self.flag}_file "
                f"or {self.flag}_secret. For the sandbox, any value will do."
            )
        if not _KEY.fullmatch(text.strip()):
            raise UsageError(f"{where} must hold the key alone, on one line, with no spaces.")
        return Secret(text.strip(), found_in=where)

    def _find(self) -> tuple[str, str]:
        if self.secret_version:
            return f"{self.flag}_secret", _from_secret_manager(self.secret_version)
        if self.file:
            return f"{self.flag}_file", _from_file(self.file, f"{self.flag}_file")
        given = ((name, os.environ.get(name, "")) for name in self.variables)
        return next((pair for pair in given if pair[1].strip()), ("", ""))


class PasswordSource(KeySource):
    def load(self) -> Secret:
        """Load the key. A password may hold spaces, and a database may need none."""
        where, text = self._find()
        return Secret(text.rstrip("\r\n"), found_in=where)


def _from_file(path: str, flag: str) -> str:
    try:
        data = storage.read(path, size=4096)
    except Exception as error:
        cause = storage.explain(error).replace(storage.name_of(path), "...")
        raise UsageError(f"Cannot read {flag}: {cause}. It takes a file's path.") from None
    is_utf16 = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    return data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def _from_secret_manager(version: str) -> str:
    from google.api_core.exceptions import GoogleAPIError
    from google.auth.credentials import AnonymousCredentials
    from google.auth.exceptions import GoogleAuthError
    from google.cloud.secretmanager import SecretManagerServiceClient

    name = version if "/versions/" in version else f"{version}/versions/latest"
    emulator = os.environ.get("SECRET_MANAGER_EMULATOR_HOST")
    try:
        client = SecretManagerServiceClient(
            transport="rest",
            credentials=AnonymousCredentials() if emulator else None,
            client_options={"api_endpoint": emulator} if emulator else None,
        )
        data: bytes = client.access_secret_version(name=name, timeout=30).payload.data
    except (GoogleAPIError, GoogleAuthError, OSError) as error:
        raise UsageError(
            f"Cannot read the secret {name} ({type(error).__name__}). Check its name, and that "
            "the workers' account has roles/secretmanager.secretAccessor on it."
        ) from None
    return data.decode(errors="replace")


@dataclass(frozen=True, kw_only=True)
class DeliverySettings:
    destination: Destination
    endpoint: str
    policy: Policy
    key_source: KeySource
    request_timeout: float = 60
    gzip: bool = True
    has_several_processes: bool = False

    def for_groups(self) -> "DeliverySettings":
        destination = self.destination.for_groups()
        if destination is self.destination:
            return self
        policy = replace(
            self.policy,
            max_events=min(self.policy.max_events, destination.limits.max_events),
            max_bytes=destination.limits.max_bytes - ENVELOPE_BYTES,
        )
        endpoint = self.destination.groups_endpoint(self.endpoint)
        return replace(self, destination=destination, endpoint=endpoint, policy=policy)
