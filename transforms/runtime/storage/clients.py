"""The one client for each kind of bucket, and what its errors mean."""

import os
import threading
from functools import cache
from pkgutil import resolve_name
from typing import cast

from transforms.core.errors import UsageError
from transforms.runtime.storage.bucket import Buckets
from transforms.runtime.storage.paths import is_remote

SCHEMES = {"gs://": "gcs:Gcs", "s3://": "s3:S3"}
_CLIENT_VARIABLES = (
    "STORAGE_EMULATOR_HOST",
    "AWS_ENDPOINT_URL",
    "AWS_PROFILE",
    "AWS_ACCESS_KEY_ID",
)
_making_client = threading.Lock()


def client_for(path: str) -> Buckets:
    with _making_client:
        return _client(path.partition("://")[0] + "://", *map(os.environ.get, _CLIENT_VARIABLES))


@cache
def _client(scheme: str, *environment: str | None) -> Buckets:
    if scheme not in SCHEMES:
        raise UsageError(f"{scheme} is not supported. Use a local path, {' or '.join(SCHEMES)}.")
    try:
        return cast(Buckets, resolve_name(f"{__package__}.{SCHEMES[scheme]}")())
    except ModuleNotFoundError:
        raise UsageError(f"{scheme} paths need boto3. Run: pip install 'ampfill[s3]'") from None


def require_support(path: str) -> None:
    """Raises UsageError."""
    if is_remote(path):
        client_for(path)


def explain(error: BaseException) -> str:
    """One line on why a file operation failed."""
    details = getattr(error, "exception_details", None)
    if details:
        error = next(iter(details.values()))
    response = getattr(error, "response", None)
    status = getattr(error, "code", None) or getattr(response, "status_code", None)
    if status == 404:
        return "the bucket or object does not exist. Check its name"
    if status in (401, 403):
        return (
            f"permission was denied (HTTP {int(status)}). Grant this account access to the bucket, "
            "or run `gcloud auth application-default login`"
        )
    lines = str(getattr(error, "strerror", None) or error).splitlines()
    return lines[0][:300] if lines else type(error).__name__
