"""Loading the key, in the process that needs it. No message here repeats what was given."""

import os
import re
from dataclasses import dataclass

from transforms.core.errors import UsageError
from transforms.destinations.secret import Secret
from transforms.runtime import storage

SECRET_VERSION = re.compile(r"projects/[\w.:-]+/secrets/[\w-]+(/versions/[\w-]+)?")
_KEY = re.compile(r"[!-~]{1,400}")


@dataclass(frozen=True)
class KeySource:
    """Where a worker finds the key: in a secret, a file, or else one of the variables."""

    variables: tuple[str, ...]
    secret_version: str | None = None
    file: str | None = None

    def load(self) -> Secret:
        if self.secret_version:
            where, text = "--api_key_secret", _from_secret_manager(self.secret_version)
        elif self.file:
            where, text = "--api_key_file", _from_file(self.file)
        else:
            where, text = _from_environment(self.variables)
        if not _KEY.fullmatch(text.strip()):
            raise UsageError(f"{where} must hold the key alone, on one line, with no spaces.")
        return Secret(text.strip(), found_in=where)


def _from_environment(names: tuple[str, ...]) -> tuple[str, str]:
    for name in names:
        if os.environ.get(name, "").strip():
            return name, os.environ[name]
    raise UsageError(
        f"There is no key. Set {' or '.join(names)}, or pass --api_key_file or --api_key_secret. "
        "For the sandbox, any value will do."
    )


def _from_file(path: str) -> str:
    try:
        data = storage.read(path, size=4096)
    except Exception as error:
        cause = storage.explain(error).replace(storage.name_of(path), "...")
        raise UsageError(f"Cannot read --api_key_file: {cause}. It takes a file's path.") from None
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
