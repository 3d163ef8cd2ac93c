"""The NULs that fill a field of fixed width. They are no part of its text."""

import re

from transforms.core.columns.column import Column, choose
from transforms.core.columns.scope import Scope

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def without_padding(text: str | None) -> str | None:
    """None if it is nothing else. Among other control characters, NULs are binary data."""
    if not text:
        return text
    bare = text.strip("\0")
    return text if _CONTROL.search(bare) else bare or None


def unpadded(scope: Scope, column: Column) -> Column:
    if not (is_padded := column.are_padded()).any():
        return column
    scope.warn.met.add("padded")
    return choose(is_padded, column.where(is_padded).map(without_padding), column)
