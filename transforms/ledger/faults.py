"""What is said when the ledger cannot be trusted or written."""

from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from transforms.core.errors import RunStopped, UsageError
from transforms.runtime import storage

FORMAT_VERSION = 4


class Versioned(msgspec.Struct):
    format_version: int


def ledger_in(output: str) -> str:
    return storage.join(output, "ledger")


def receipts_folder(ledger: str) -> str:
    return storage.join(ledger, "receipts")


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
