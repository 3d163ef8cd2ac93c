"""Many texts in one Arrow buffer, and how to make, pick, join and search them."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ampfill.transforms.core.arrays import Indexes, Mask, indexes_of, mask_at, run_starts, starts_of

Texts = Any
"""An Arrow array of TEXTS."""
TEXTS = pa.large_binary()
Bytes = NDArray[np.uint8]

_LISTS, _INDEXES = pa.large_list(TEXTS), pa.from_numpy_dtype(np.intp)
_TO_VIEWS, _FROM_VIEWS = pc.CastOptions(pa.binary_view()), pc.CastOptions(TEXTS)
_SLICE_BYTES = 250_000
"""Python objects are made of this much text at a time, so that they stay in the cache."""
_FEW_VALUES = 3
# Arrow's wrappers of these cost more than the call, for a short array.
_take, _join = pc.get_function("array_take").call, pc.get_function("binary_join").call


class Coded(NamedTuple):
    """A text for each row, as an index into shared texts. The index -1 is the empty text."""

    texts: Texts
    codes: Indexes


def texts_of(values: list[Any]) -> Texts:
    return pa.array(values, TEXTS)


@lru_cache(maxsize=256)
def constants(*values: bytes) -> Texts:
    return texts_of(list(values))


def to_list(texts: Texts) -> list[Any]:
    return texts.to_numpy(zero_copy_only=False).tolist()  # type: ignore[no-any-return]


def one_by_one(texts: Texts) -> Iterator[Any]:
    """Yield the texts as bytes, a slice at a time, so that few of them are in memory."""
    return chain.from_iterable(to_list(texts[part]) for part in slices_of(lengths_of(texts)))


def digests_of(texts: Texts) -> NDArray[np.uint64]:
    return np.fromiter(map(xxh3_64_intdigest, to_list(texts)), np.uint64, len(texts))


def from_buffer(data: Any, offsets: NDArray[np.int64]) -> Texts:
    if first := offsets[0]:  # Some of Arrow's kernels take it for 0, and would read astray.
        data, offsets = memoryview(data)[first:], offsets - first
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(TEXTS, len(offsets) - 1, buffers)


def lines_in(block: bytes) -> Texts:
    """Split a block into lines, which keep their ends. The last need not have one."""
    ends = indexes_of(np.frombuffer(block, np.uint8)[:-1] == ord("\n"))
    offsets = np.zeros(len(ends) + 1 + bool(block), np.int64)
    offsets[1 : len(ends) + 1], offsets[-1] = ends + 1, len(block)
    return from_buffer(block, offsets)


def trimmed(texts: Texts, front: int, back: int) -> Texts:
    """Cut so many bytes off the front and the back of each text."""
    return pc.binary_slice(texts, front, -back)


def between(data: Bytes, starts: Indexes, ends: Indexes) -> Texts:
    """Cut out the texts between these offsets, which are in order and do not overlap."""
    offsets = np.empty(2 * len(starts) + 1, np.int64)
    offsets[:-1:2], offsets[1::2], offsets[-1] = starts, ends, len(data)
    return _picked(from_buffer(data, offsets), np.arange(0, 2 * len(starts), 2))


def taken(texts: Texts, at: Indexes) -> Texts:
    if len(at) and at[-1] - at[0] == len(at) - 1 and (at[1:] > at[:-1]).all():
        return texts[at[0] : at[-1] + 1]
    places = pa.py_buffer(np.ascontiguousarray(at, np.intp))
    return _take([texts, pa.Array.from_buffers(_INDEXES, len(at), [None, places])])


def _picked(pieces: Texts, at: Indexes) -> Texts:
    """Take texts of very uneven lengths, for which Arrow's `take` would misjudge the room."""
    _, views, *data = pc.call_function("cast", [pieces], _TO_VIEWS).buffers()
    chosen = pa.py_buffer(np.frombuffer(views, "V16", len(pieces)).take(at))
    whole = pa.Array.from_buffers(pa.binary_view(), len(at), [None, chosen, *data])
    return pc.call_function("cast", [whole], _FROM_VIEWS)


def join_with(texts: Texts, separator: bytes) -> memoryview:
    ends = pa.py_buffer(np.array([0, len(texts)], np.int64))
    whole = pa.Array.from_buffers(_LISTS, 1, [None, ends], children=[texts])
    return buffer_of(_join([whole, constants(separator)]))[0].data


def wrapped(before: bytes, texts: Texts, after: bytes) -> Texts:
    """Put the same bytes before each text, and the same after it."""
    data = join_with(pa.concat_arrays([constants(b""), texts, constants(b"")]), after + before)
    shifts = np.arange(len(texts) + 1) * (len(before) + len(after)) + len(after)
    return from_buffer(data, buffer_of(texts)[1] + shifts)


def side_by_side(*parts: Coded | Texts | bytes) -> Texts:
    """Join each row's parts into one text. A part that is bytes is the same for every row."""
    columns = (one for one in parts if not isinstance(one, bytes))
    length = next(len(one.codes if isinstance(one, Coded) else one) for one in columns)
    sequence, pieces, start = np.empty((len(parts), length), np.intp), [], 0
    for places, part in zip(sequence, parts, strict=True):
        if isinstance(part, Coded):
            more = [constants(b""), part.texts]
            np.add(part.codes, start + 1, out=places)
        elif isinstance(part, bytes):
            more, places[:] = [constants(part)], start
        else:
            more, places[:] = [part], np.arange(start, start + length)
        pieces += more
        start += sum(map(len, more))
    data, offsets = buffer_of(_picked(pa.concat_arrays(pieces), sequence.T.ravel()))
    return from_buffer(data, offsets[:: len(parts)].copy())


def records(members: Sequence[tuple[bytes, Coded]]) -> Texts:
    """Write a JSON object for each row, with the keys that it has values for. None is empty."""
    parts: list[Coded] = []
    for key, values in members:
        label = b',"%b":' % key
        if _FEW_VALUES * len(values.texts) < len(values.codes):  # Joining costs by the piece.
            parts.append(Coded(wrapped(label, values.texts, b""), values.codes))
        else:
            parts += (Coded(constants(label), np.minimum(values.codes, 0)), values)
    found = side_by_side(*parts, b"}")
    data, offsets = buffer_of(found)
    data[offsets[:-1]] = ord("{")
    return found


def enclosed(rows: Indexes, labels: Coded, values: Coded, count: int, ends: bytes) -> Texts:
    """`count` JSON objects or lists, of members that are in the order of their rows.

    Each label begins with a comma. A value at -1 is null.
    """
    sizes = np.bincount(rows, minlength=count)
    starts = starts_of(2 * sizes + 1)
    sequence = np.empty(starts[-1], np.intp)
    at = np.arange(0, 2 * len(rows), 2) + rows
    sequence[at], sequence[1:][at] = labels.codes + (3 + len(values.texts)), values.codes + 3
    sequence[starts[1:] - 1] = sizes == 0
    pieces = pa.concat_arrays([constants(ends[1:], ends, b"null"), values.texts, labels.texts])
    data, offsets = buffer_of(_picked(pieces, sequence))
    offsets = offsets.take(starts)
    data[offsets[:-1]] = ends[0]
    return from_buffer(data, offsets)


def slices_of(sizes: NDArray[np.int64]) -> Iterator[slice]:
    """Cut texts of these sizes into slices that each fit the processor's cache."""
    numbers = sizes.cumsum() // _SLICE_BYTES
    return starmap(slice, pairwise([*indexes_of(run_starts(numbers)).tolist(), len(sizes)]))


def buffer_of(texts: Texts) -> tuple[Bytes, NDArray[np.int64]]:
    """Return the texts' bytes, and where each text starts in them and the last one ends."""
    _, starts, data = texts.buffers()
    offsets = np.frombuffer(starts, np.int64, len(texts) + 1, 8 * texts.offset)
    first = offsets[0]
    return np.frombuffer(data, np.uint8)[first : offsets[-1]], offsets - first if first else offsets


def lengths_of(texts: Texts) -> NDArray[np.int64]:
    offsets = np.frombuffer(texts.buffers()[1], np.int64, len(texts) + 1, 8 * texts.offset)
    return offsets[1:] - offsets[:-1]


def as_mask(booleans: Any) -> Mask:
    return np.asarray(booleans.to_numpy(zero_copy_only=False), bool)


_COUNTED_AT_ONCE = 255
"""A byte can count this many ones."""


def byte_set(members: bytes) -> Mask:
    return mask_at(np.frombuffer(members, np.uint8).astype(np.intp), 256)


def places_of(data: Bytes, wanted: bytes) -> Indexes:
    """Find where some bytes occur.

    This is many times quicker than Arrow's own search, as their start is compared as one number.
    """
    if len(wanted) == 1:
        return indexes_of(data == wanted[0])
    width, found = 2 if len(wanted) < 4 else 4, []
    first = np.frombuffer(wanted, f"u{width}", 1)
    for shift in range(width):
        count = max(len(data) - len(wanted) - shift + width, 0) // width
        words = data[shift : shift + count * width].view(first.dtype)
        found.append(indexes_of(words == first[0]) * width + shift)
    places = np.concatenate(found)
    for at in range(width, len(wanted)):
        places = places[data.take(places + at) == wanted[at]]
    return np.sort(places, kind="stable")


def counts_between(places: Indexes, offsets: NDArray[np.int64]) -> Indexes:
    """Count how many of these positions, which are in order, lie in each text."""
    if len(places) < len(offsets) // 4:
        return np.bincount(offsets.searchsorted(places, "right") - 1, minlength=len(offsets) - 1)
    before = places.searchsorted(offsets)
    return before[1:] - before[:-1]


def holding(is_marked: Mask, offsets: NDArray[np.int64]) -> Mask:
    """Mark the texts that have one of the marked bytes."""
    if not np.count_nonzero(is_marked):
        return np.zeros(len(offsets) - 1, bool)
    return counts_between(indexes_of(is_marked), offsets) > 0


def may_nest_beyond(levels: int, data: Bytes, offsets: NDArray[np.int64]) -> Mask:
    """Find the texts that may nest too deeply, by a generous count of `[` and `{`."""
    is_long: Mask = offsets[1:] - offsets[:-1] > 2 * levels
    if not is_long.any():
        return is_long
    is_opening = np.bitwise_or(data, 0x20)
    np.equal(is_opening, ord("{"), out=is_opening.view(bool))
    blocks = np.arange(0, len(data), _COUNTED_AT_ONCE)
    before = starts_of(np.add.reduceat(is_opening, blocks, dtype=np.uint8))
    counts = before[-(-offsets[1:] // _COUNTED_AT_ONCE)] - before[offsets[:-1] // _COUNTED_AT_ONCE]
    return np.asarray(is_long & (counts > levels))
