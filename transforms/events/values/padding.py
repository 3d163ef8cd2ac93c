"""The NULs that fill a field of fixed width. They are no part of its text."""

from transforms.core.columns.column import Column, choose
from transforms.core.columns.scope import Scope
from transforms.core.corrections import Correction


def without_padding(text: str | None) -> str | None:
    """None if it is nothing else."""
    return text and (text.strip("\0") or None)


def unpadded(scope: Scope, column: Column) -> Column:
    if not (is_padded := column.are_padded()).any():
        return column
    scope.mark(is_padded, Correction.nul_padding, Correction.other_value)
    return choose(is_padded, column.where(is_padded).map(without_padding), column)
