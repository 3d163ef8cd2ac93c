"""Many texts in one buffer: making them, looking into them and joining them."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise, starmap
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from transforms.core import fields
from transforms.core.arrays import Flags, Indexes, flags_at, run_starts, starts_of

Texts = Any
"""An Arrow array of TEXTS."""
TEXTS = pa.large_binary()

DOUBTFUL, UNENCODABLE = 1, 2
"""What a value's JSON text may show: that it may need cleaning, or that it has no such text."""
_NO_JSON = b"\0"

_SLICE_BYTES = 400_000
"""Python objects are made of this much text at a time, so that they stay in the cache."""

_encoder = msgspec.json.Encoder(order="deterministic", enc_hook=int)


def texts_of(values: list[Any]) -> Texts:
    return pa.array(values, TEXTS)


def to_list(texts: Texts) -> list[Any]:
    return texts.to_numpy(zero_copy_only=False).tolist()  # type: ignore[no-any-return]


def from_buffer(data: Any, offsets: NDArray[np.int64]) -> Texts:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(TEXTS, len(offsets) - 1, buffers)


def from_lines(lines: bytes) -> Texts:
    """Each ends in a line feed."""
    ends = np.flatnonzero(np.frombuffer(lines, np.uint8) == ord("\n"))
    return from_buffer(lines.replace(b"\n", b""), np.append(0, ends - np.arange(len(ends))))


def taken(texts: Texts, at: Indexes) -> Texts:
    is_run = len(at) and at[-1] - at[0] == len(at) - 1 and np.all(at[1:] > at[:-1])
    return texts[at[0] : at[-1] + 1] if is_run else texts.take(at)


def joined(texts: Texts, separator: bytes) -> memoryview:
    whole = pa.LargeListArray.from_arrays(pa.array(np.array([0, len(texts)])), texts)
    return buffer_of(pc.binary_join(whole, _scalar(separator)))[0].data


def slices_of(sizes: NDArray[np.int64]) -> Iterator[slice]:
    """Of texts that have these sizes."""
    numbers = np.cumsum(sizes) // _SLICE_BYTES
    return starmap(slice, pairwise([*np.flatnonzero(run_starts(numbers)).tolist(), len(sizes)]))


def byte_set(members: bytes) -> Flags:
    return flags_at(np.frombuffer(members, np.uint8).astype(np.intp), 256)


@lru_cache(maxsize=64)
def _scalar(text: bytes) -> pa.Scalar:
    return pa.scalar(text, TEXTS)


def buffer_of(texts: Texts) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The bytes, and where each text starts in them. The last offset is their end."""
    _, starts, data = texts.buffers()
    offsets = np.frombuffer(starts, np.int64, len(texts) + 1, 8 * texts.offset)
    first = offsets[0]
    return np.frombuffer(data, np.uint8)[first : offsets[-1]], offsets - first if first else offsets


def lengths_of(texts: Texts) -> NDArray[np.int64]:
    offsets = np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)
    return offsets[1:] - offsets[:-1]


def as_flags(booleans: Any) -> Flags:
    return np.asarray(booleans.to_numpy(zero_copy_only=False), bool)


def places_of(data: NDArray[np.uint8], wanted: bytes) -> Indexes:
    """Many times quicker than Arrow's own search."""
    last = len(wanted) - 1
    if not last:
        return np.flatnonzero(data == wanted[0])
    is_start = data[: max(len(data) - last, 0)] == wanted[0]
    is_start &= data[1 : len(is_start) + 1] == wanted[1]
    places = np.flatnonzero(is_start)
    for at in range(2, last + 1):
        places = places[data[places + at] == wanted[at]]
    return places


def counts_between(places: Indexes, offsets: NDArray[np.int64]) -> Indexes:
    if len(places) < len(offsets) // 4:
        return np.bincount(offsets.searchsorted(places, "right") - 1, minlength=len(offsets) - 1)
    return np.diff(places.searchsorted(offsets))


def openings_in(data: NDArray[np.uint8]) -> Indexes:
    """Where there is a `[` or a `{`. They differ in one bit."""
    return np.flatnonzero(data | 0x20 == ord("{"))


def as_json(values: list[Any]) -> Texts:
    """With sorted keys, so that equal values give equal bytes."""
    try:
        return from_lines(_encoder.encode_lines(values))
    except (UnicodeError, RecursionError):
        return texts_of(list(map(_json_or_mark, values)))


def _json_or_mark(value: Any) -> bytes:
    try:
        return _encoder.encode(value)
    except (UnicodeError, RecursionError):
        return _NO_JSON


def flaws_of(texts: Texts, may_hide_nulls: Flags) -> NDArray[np.uint8]:
    """Doubtful is JSON that may hold a null, a number that is none, long text or deep nesting."""
    data, offsets = buffer_of(texts)
    is_doubtful = np.diff(offsets) > fields.SHORT_TEXT_CHARACTERS
    if may_hide_nulls.any():
        has_null = counts_between(places_of(data, b"null"), offsets) > 0
        is_deep = counts_between(openings_in(data), offsets) > fields.SHALLOW_LEVELS
        is_doubtful |= may_hide_nulls & (has_null | is_deep)
    is_marked = data[offsets[:-1]] == _NO_JSON[0]
    return np.where(is_marked, DOUBTFUL | UNENCODABLE, is_doubtful).astype(np.uint8)


def side_by_side(*parts: Texts | bytes) -> Texts:
    """Each row's parts, joined. Bytes are the same for every row."""
    arguments = [_scalar(one) if isinstance(one, bytes) else one for one in (*parts, b"")]
    return pc.binary_join_element_wise(*arguments)


def enclosed(
    labels: Texts,
    values: list[Texts],
    members: tuple[Indexes, Indexes, Indexes],
    count: int,
    ends: bytes,
) -> Texts:
    """`count` objects or lists. Each member is an owner's number, a label's and a value's.

    Members are in order, and each label begins with a comma. All is copied once, by one `take`.
    """
    owners, of_labels, of_values = members
    sizes = np.bincount(owners, minlength=count)
    starts = starts_of(2 * sizes + 1)
    sequence = np.empty(starts[-1], np.intp)
    at = 2 * np.arange(len(owners)) + owners
    sequence[at], sequence[at + 1] = of_labels + 2, of_values + (2 + len(labels))
    sequence[starts[1:] - 1] = sizes == 0
    pieces = pa.concat_arrays([texts_of([ends[1:], ends]), labels, *values])
    data, offsets = buffer_of(pieces.take(sequence))
    data[offsets[starts[:-1]]] = ends[0]
    return from_buffer(data, offsets[starts])


def records(members: list[Texts]) -> Texts:
    """Objects, none of them empty. Each member is empty or begins with a comma."""
    found = side_by_side(*members, b"}")
    data, offsets = buffer_of(found)
    data[offsets[:-1]] = ord("{")
    return found
