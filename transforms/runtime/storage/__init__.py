"""Files: local, on GCS or on S3."""

from transforms.runtime.storage.bucket import Entry
from transforms.runtime.storage.clients import SCHEMES, explain, require_support
from transforms.runtime.storage.files import (
    close_durably,
    create,
    create_log,
    delete,
    exists,
    move,
    open_raw,
    probe,
    read,
    write,
)
from transforms.runtime.storage.listing import files_in, retrying_vanished, settled_files_in, walk
from transforms.runtime.storage.paths import absolute, as_text, is_remote, join, name_of

__all__ = [
    "SCHEMES",
    "Entry",
    "absolute",
    "as_text",
    "close_durably",
    "create",
    "create_log",
    "delete",
    "exists",
    "explain",
    "files_in",
    "is_remote",
    "join",
    "move",
    "name_of",
    "open_raw",
    "probe",
    "read",
    "require_support",
    "retrying_vanished",
    "settled_files_in",
    "walk",
    "write",
]
