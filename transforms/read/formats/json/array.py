"""A top-level JSON array, or indented objects one after another.

Rows are found by their brackets and parsed one by one. A streaming parser would give up on the
rest of the file at the first bad row, and would hold a row of any size.
"""

import re
from collections.abc import Iterator
from itertools import islice

from transforms.core.errors import Refused
from transforms.core.rows import RowSet, keys_of
from transforms.read.formats.file_part import ROWS_PER_SET, FilePart, Item
from transforms.read.formats.json.framing import preamble_of, wrapped_rows_at
from transforms.read.formats.json.row import SAMPLED_ROWS, parse_row
from transforms.read.formats.wrapped_lists import unwrap_lists
from transforms.read.streams.stream import Damaged, Stream
from transforms.read.streams.text import BLANK, MAX_ROW_BYTES, LongLine, has_zeros, is_blank

_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_TO_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|' + _STRING + rb")*+", re.DOTALL)
_TO_BRACKET_OR_COMMA = re.compile(rb'(?:[^"\[\]{},]++|' + _STRING + rb")*+", re.DOTALL)
_BEGINNING = re.compile(rb'\s*(\{|\[\s*([\[{\]"\d]|null|$))')


def recognises(head: bytes) -> bool:
    return bool(_BEGINNING.match(head))


def read(stream: Stream, part: FilePart) -> Iterator[Item]:
    preamble = stream.read(len(preamble_of(stream.head)))
    for number, line in enumerate(preamble.splitlines(), start=1):
        if line.strip():
            yield part.letter(
                "invalid_json", "The line is not JSON. Remove it.", "line", number, line
            )
    head = stream.head[len(preamble) :]
    start = None if part.settings.keeps_wrapper else wrapped_rows_at(head)
    stream.read(start or 0)
    elements = enumerate(_elements(stream, is_wrapped=start is not None), start=1)
    has_wrapped_lists = False
    columns: tuple[str, ...] = ()
    while True:
        rows, positions, size, number = [], [], 0, 0
        for number, element in islice(elements, ROWS_PER_SET):
            if isinstance(element, Damaged):
                yield part.damage(element, "row", number)
            elif isinstance(element, LongLine):
                yield part.oversize("row", number, element.beginning)
            else:
                try:
                    rows.append(parse_row(element))
                    positions.append(number)
                except Refused as refusal:
                    yield part.letter(refusal.reason, refusal.message, "row", number, element)
                size += len(element)
                has_wrapped_lists |= b'"element"' in element
                if size > MAX_ROW_BYTES:
                    break
        if not number:
            return
        if rows:
            columns = columns or keys_of(rows[:SAMPLED_ROWS])
            row_set = RowSet.of(part.origin("row"), rows, positions, columns, has_schema=False)
            yield unwrap_lists(row_set) if has_wrapped_lists else row_set


def _elements(stream: Stream, is_wrapped: bool) -> Iterator[bytes | LongLine | Damaged]:
    """The text of each row. `start` is where the current one begins, and `at` is how far in."""
    buffer, start, at, depth = b"", 0, 0, 0
    in_array = False
    long_row: LongLine | None = None
    while True:
        scan = (_TO_BRACKET if depth else _TO_BRACKET_OR_COMMA).match(buffer, at)
        at = scan.end() if scan else at
        mark = buffer[at : at + 1]

        if mark in (b"", b'"'):
            if len(buffer) - start > MAX_ROW_BYTES:
                long_row = long_row or LongLine(buffer[start : start + 1000], 0)
                # Only the scanner's state survives: whether it is in a string, or an escape.
                escaping = (len(buffer) - len(buffer.rstrip(b"\\"))) % 2
                buffer, start, at = mark and mark + b"\\" * escaping, 0, 0
            try:
                block = stream.read()
            except Damaged as cause:
                yield cause
                return
            if not block:
                if not (in_array or depth) and buffer[start:].strip() in (b"```", b"~~~"):
                    yield buffer[start:].strip()
                elif in_array or depth or long_row or not is_blank(buffer[start:]):
                    yield Damaged("the JSON ends early, or a quote or bracket is not closed")
                return
            buffer, start, at = buffer[start:] + block, 0, at - start
            continue

        at += 1
        if depth:
            depth += 1 if mark in b"[{" else -1
            if depth:
                continue
            text = buffer[start:at]
            if is_wrapped and not in_array:
                text, long_row, is_wrapped = b"", None, False
        elif mark == b"{" or (mark == b"[" and in_array):
            depth = 1
            continue
        else:
            in_array = mark == b"[" or (in_array and mark != b"]")
            text = buffer[start : at - 1]
            depth = int(is_wrapped and not in_array)  # What is left of the wrapper is no row.
        if long_row or len(text) > MAX_ROW_BYTES:
            yield long_row or LongLine(text[:1000], 0)
        elif not is_blank(text):
            yield text if has_zeros(text) else text.strip(BLANK)
        start, long_row = at, None
