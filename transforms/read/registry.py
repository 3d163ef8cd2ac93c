"""The kinds of input, by the scheme of their --input."""

import re
from collections.abc import Callable

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.read.files.input import open_files
from ampfill.transforms.read.input import Input, InputRequest
from ampfill.transforms.read.lakehouse.input import LakehouseInput
from ampfill.transforms.read.lakehouse.loading import CATALOG_SCHEME, table_loader
from ampfill.transforms.read.sql.bigquery import open_bigquery
from ampfill.transforms.read.sql.database import open_database


def _open_stored(request: InputRequest) -> Input:
    loader = table_loader(request.paths)
    return LakehouseInput(loader, request) if loader else open_files(request)


INPUTS: dict[str, Callable[[InputRequest], Input]] = {
    "": _open_stored,
    "gs://": _open_stored,
    "s3://": _open_stored,
    CATALOG_SCHEME: _open_stored,
    "bq://": open_bigquery,
}
_QUERY_SCHEME = "bq://"


def open_input(request: InputRequest) -> Input:
    """Open the kind of input that the request names. Raises UsageError."""
    if request.database:
        return open_database(request)
    openers = {INPUTS[checked_scheme(path)] for path in request.paths} or {INPUTS[_QUERY_SCHEME]}
    if len(openers) > 1:
        raise UsageError("--input mixes files with a table. Give each its own run.")
    return openers.pop()(request)


def checked_scheme(path: str) -> str:
    scheme = "".join(path.partition("://")[:2]) if "://" in path else ""
    if scheme not in INPUTS:
        if "@" in path or re.match("postgres|mysql|sqlite|snowflake|redshift|duckdb", scheme):
            raise UsageError(
                f"--input cannot read {scheme}. For a database, use --database and --query."
            )
        *others, last = filter(None, INPUTS)
        raise UsageError(
            f"--input {path} is not local, {', '.join(others)} or {last}. Copy it to one of those."
        )
    return scheme
