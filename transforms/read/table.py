"""The kinds of input, by the scheme of their --input."""

from collections.abc import Callable

from transforms.core.errors import UsageError
from transforms.read.files.input import open_files
from transforms.read.input import Input, InputRequest
from transforms.read.sql.bigquery import open_bigquery

INPUTS: dict[str, Callable[[InputRequest], Input]] = {
    "": open_files,
    "gs://": open_files,
    "bq://": open_bigquery,
}
_QUERY_SCHEME = "bq://"


def open_input(request: InputRequest) -> Input:
    """Raises UsageError."""
    openers = {INPUTS[checked_scheme(path)] for path in request.paths} or {INPUTS[_QUERY_SCHEME]}
    if len(openers) > 1:
        raise UsageError("--input mixes files with a table. Give each its own run.")
    return openers.pop()(request)


def checked_scheme(path: str) -> str:
    scheme = "".join(path.partition("://")[:2]) if "://" in path else ""
    if scheme not in INPUTS:
        *others, last = filter(None, INPUTS)
        raise UsageError(
            f"--input {path} is not local, {', '.join(others)} or {last}. Copy it to one of those."
        )
    return scheme
