"""A column of times. The usual spellings are read by array, and TimeReader reads the others."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from transforms.core.arrays import Flags
from transforms.core.columns import search, texts
from transforms.core.columns.built import numbers
from transforms.core.columns.column import LARGEST, Column, choose
from transforms.core.columns.kinds import INT, MILLIS, WORDS
from transforms.core.columns.scope import TAKEN_AS_UTC, Scope
from transforms.core.scalars import PER_SECOND, Millis
from transforms.events.values.times import FEWEST_OF_UNIT, TimeReader

_DIGITS = r'^"\d{1,18}"$'
_CLOCK = r'^"(?:19|2[01])\d\d-\d\d-\d\d[T ](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,9})?'
_ZONE = r"(?:Z| UTC|[-+][01]\d(?::[0-5]\d)?)"
_INSTANT = pa.timestamp("ns", "UTC")
_TICKS = np.array(list(PER_SECOND.values()))


def read_times(scope: Scope, reader: TimeReader, column: Column, kind: int = MILLIS) -> Column:
    """What `reader.millis` gives for each. As MILLIS, their unit is never inferred again."""
    millis = column.integers().copy()
    is_read = column.are(MILLIS) & (abs(millis) < LARGEST)
    if not reader.format and not is_read.all():
        is_read |= _read_usual(scope, reader, column, millis)
    settled = Millis if kind == MILLIS else int
    others = scope.where(~is_read).each(lambda value: settled(reader.millis(value)), column)
    return choose(is_read, numbers(millis, kind), others)


def _read_usual(
    scope: Scope, reader: TimeReader, column: Column, millis: NDArray[np.int64]
) -> Flags:
    """Fills in `millis`, and says where."""
    is_number, is_clock = column.are(INT), np.zeros(len(column), bool)
    if (is_text := column.are(WORDS)).any():
        written = column.where(is_text).json()
        is_number = is_number | _read_matching(written, _DIGITS, pa.int64(), millis)
        if not is_number.all():
            is_clock = _read_matching(written, f'{_CLOCK}{_ZONE}"$', _INSTANT, millis)
        if reader.is_in_utc and not (is_clock | is_number).all():
            has_no_zone = _read_matching(written, f'{_CLOCK}"$', pa.timestamp("ns"), millis)
            if reader.warns_of_utc:
                scope.warn.count(TAKEN_AS_UTC, "", int(np.sum(has_no_zone & scope.active())))
            is_clock |= has_no_zone
        millis[is_clock] //= 1_000_000
    if reader.unit == "excel":
        return is_clock
    ticks = PER_SECOND.get(reader.unit or "") or _TICKS[np.digitize(millis, FEWEST_OF_UNIT)]
    is_number = (
        is_number & (millis >= 0) & (millis < np.where(ticks == 1, LARGEST // 1000, LARGEST))
    )
    scaled = np.where(ticks == 1, millis * 1000, millis // np.maximum(ticks // 1000, 1))
    millis[is_number] = scaled[is_number]
    return is_number | is_clock


def _read_matching(
    written: texts.Texts, pattern: str, kind: pa.DataType, found: NDArray[np.int64]
) -> Flags:
    matches = pc.match_substring_regex(written, pattern)
    if (is_matching := texts.as_flags(matches)).any():
        bare = pc.binary_slice(written.filter(matches), 1, -1)
        if kind == _INSTANT and len(search.places_of(texts.buffer_of(bare)[0], b"U")):
            bare = pc.replace_substring(bare, " UTC", "Z")
        with contextlib.suppress(pa.ArrowInvalid):  # One names a day that does not exist.
            found[is_matching] = bare.view(pa.large_string()).cast(kind).view(pa.int64()).to_numpy()
            return is_matching
    return np.zeros(len(written), bool)
