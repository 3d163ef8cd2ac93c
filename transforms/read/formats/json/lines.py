"""JSON Lines."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, chain, pairwise

import msgspec

from transforms.core import jsontext
from transforms.core.errors import Refused
from transforms.core.records import SLICE_ROWS, DeadLetter, Row, RowSet, Unit, Unparsed
from transforms.read.formats.delimited.dialects import DIALECTS, Escaped
from transforms.read.formats.file_part import MAX_ROW_DEPTH, FilePart, Item
from transforms.read.formats.json.framing import begins_with_joined_objects, object_ends
from transforms.read.formats.json.row import SAMPLED_ROWS, is_too_deep, keys_of, parse_row
from transforms.read.formats.wrapped_lists import unwrap_lists
from transforms.read.streams.stream import Stream
from transforms.read.streams.text import (
    BLANK,
    BrokenLine,
    LongLine,
    count_line_ends,
    is_blank,
    line_blocks,
)

_decode_object = msgspec.json.Decoder(dict).decode


def recognises(head: bytes) -> bool:
    lines = [line.rstrip() for line in head.splitlines()[:50] if line.strip(BLANK)]
    if not lines or lines[0].strip() == b"[" or lines[0].startswith(b"[{"):
        return False
    if lines[0].startswith(b'"{\\"'):
        return True
    if begins_with_joined_objects(head):
        return False
    whole = sum(line.startswith(b"{") and line.endswith(b"}") for line in lines)
    first = lines[0].lstrip()
    is_one_long_row = len(lines) == 1 and first.startswith(b"{")
    return whole > 0 or is_one_long_row or (first.startswith(b"{") and first.endswith(b"}"))


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    sampled = (_rows_or_none(line, part) for line in stream.head.splitlines()[:SAMPLED_ROWS])
    columns = keys_of(chain.from_iterable(sampled))
    # A range that starts in mid-file cannot know its line numbers.
    unit: Unit = "offset" if part.start else "line"
    if part.start:
        stream.seek(part.start - 1)
    offset, number = stream.offset, 1

    for block in line_blocks(stream):
        here = offset if part.start else number
        if part.end is not None and offset >= part.end:
            return
        if isinstance(block, BrokenLine):
            yield part.damage(block.cause, unit, here, block.beginning)
        elif isinstance(block, LongLine):
            if offset >= part.start:
                yield part.oversize(unit, here, block.beginning)
            offset, number = offset + block.size, number + 1
        else:
            yield Unparsed(partial(_parse_block, block, offset, number, part, unit, columns))
            offset, number = offset + len(block), number + count_line_ends(block)


def _parse_block(
    block: bytes, offset: int, number: int, part: FilePart, unit: Unit, columns: tuple[str, ...]
) -> Iterator[RowSet | DeadLetter]:
    """The block's lines that start inside the part's range."""
    lines, has_wrapped_lists = block.splitlines(keepends=True), b'"element"' in block
    starts = list(accumulate(map(len, lines[:-1]), initial=offset))
    positions = starts if unit == "offset" else range(number, number + len(lines))
    stop = bisect_left(starts, part.end) if part.end else len(lines)
    for first in range(bisect_left(starts, part.start), stop, SLICE_ROWS):
        some = slice(first, min(first + SLICE_ROWS, stop))
        for item in _parse(lines[some], positions[some], part, unit, columns):
            yield unwrap_lists(item) if has_wrapped_lists and isinstance(item, RowSet) else item


def _parse(
    lines: list[bytes],
    positions: Sequence[int],
    part: FilePart,
    unit: Unit,
    columns: tuple[str, ...],
) -> Iterator[RowSet | DeadLetter]:
    try:
        rows = list(map(_decode_object, lines))
        is_short = max(map(len, lines), default=0) < 2 * MAX_ROW_DEPTH
        all_good = is_short or not any(map(is_too_deep, lines, rows))
    except (ValueError, msgspec.DecodeError, RecursionError):
        all_good = False
    is_copy = part.settings.dialect == "postgres"
    former: list[Row] = []
    if is_copy or not all_good:
        rows, kept = [], []
        for line, position in zip(lines, positions, strict=True):
            if not is_blank(line) and not (is_copy and line.strip() == b"\\."):
                try:
                    found = _rows_in(line, part)
                    rows += found
                    kept += [position] * len(found)
                    former += [jsontext.loads_object(line)] * len(found) if is_copy else ()
                except Refused as refusal:
                    text = line.rstrip(b"\r\n")
                    yield part.letter(refusal.reason, refusal.message, unit, position, text)
        positions = kept
    if rows:
        yield RowSet(
            part.origin(unit),
            rows,
            positions,
            columns,
            has_schema=False,
            former_rows=former or None,
        )


def _rows_in(line: bytes, part: FilePart) -> list[Row]:
    """Raises Refused."""
    dialect = DIALECTS.get(part.settings.dialect or "")
    # COPY escapes every backslash. Other warehouses also unload JSON as it is.
    if isinstance(dialect, Escaped) and (dialect.end_marker or not jsontext.loads_object(line)):
        text = dialect.unescaped(line.decode(errors="surrogateescape"), dialect.delimiter or "")
        line = text.encode(errors="surrogateescape")
    if not begins_with_joined_objects(line):
        return [parse_row(line)]
    cuts = [0, *object_ends(line)]
    parts = [line[start:end] for start, end in pairwise([*cuts, len(line)])]
    return [parse_row(one) for one in parts if not is_blank(one)]


def _rows_or_none(line: bytes, part: FilePart) -> list[Row]:
    try:
        return _rows_in(line, part)
    except Refused:
        return []
