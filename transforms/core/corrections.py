"""Readings that an earlier release got wrong, and that may change which event a row is.

A rule that makes such a correction marks the rows that it touches. The ledger holds a marked row
back if an earlier release may have sent it as another event. Nothing computes the old value.

Ledgers and dead letters store these names, so a name never changes.
"""

import enum
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Marks = NDArray[np.uint16]
"""The corrections that touched each row or event."""


class Correction(enum.IntFlag):
    nul_padding = enum.auto()
    half_of_day = enum.auto()
    zone_in_format = enum.auto()
    stored_instant = enum.auto()
    json_type = enum.auto()
    number_format = enum.auto()
    second_header = enum.auto()
    app_device = enum.auto()
    canonical_id = enum.auto()
    other_value = enum.auto()
    """It leaves device, type and time alone, which only a version 1 receipt cannot show."""
    server_time = enum.auto()
    bit_value = enum.auto()
    null_cell = enum.auto()


MAY_CHANGE_A_KEY = (
    Correction.nul_padding
    | Correction.json_type
    | Correction.number_format
    | Correction.second_header
    | Correction.server_time
    | Correction.bit_value
)
"""The others leave the id that a mapping's `key` gives as it was."""


def no_marks(length: int) -> Marks:
    return np.zeros(length, np.uint16)


def names_of(marks: int) -> tuple[str, ...]:
    return tuple(str(one.name) for one in Correction(marks))


def marks_named(names: Iterable[str]) -> int:
    """Raises KeyError for a name from a later release."""
    return sum({Correction[name].value for name in names})
