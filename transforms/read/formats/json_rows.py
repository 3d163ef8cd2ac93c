"""JSON whose rows are not one to a line, and the parsing of one row.

The rows of an array, or of objects one after another, are found by their brackets and parsed one by
one. A streaming parser would give up on the rest of the file at the first bad row, and would hold a
row of any size.
"""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice
from json import JSONDecodeError
from typing import Any

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.errors import Refused
from ampfill.transforms.core.names import fold, show
from ampfill.transforms.core.rows import RowSet, keys_of
from ampfill.transforms.core.scalars import MAX_ROW_DEPTH, Row
from ampfill.transforms.read.formats.file_part import ROWS_PER_SET, FilePart, Item, unwrap_lists
from ampfill.transforms.read.streams.stream import (
    BLANK,
    MAX_ROW_BYTES,
    Damaged,
    LongLine,
    Stream,
    has_zeros,
    is_blank,
    refuse_zeros,
)

SAMPLED_ROWS = 200
"""The keys of this many first rows are read as columns, which is quicker than row by row."""


def parse_row(text: bytes) -> Row:
    refuse_zeros(text)
    try:
        text = text.removeprefix(codecs.BOM_UTF8)
        has_undefined = b"undefined" in text
        row = jsontext.loads(jsontext.without_undefined(text.decode()) if has_undefined else text)
    except UnicodeDecodeError:
        message = "The row is not valid UTF-8. Name the file's encoding, as in --encoding cp1252."
        raise Refused("invalid_encoding", message) from None
    except ValueError as error:
        if "nested too deeply" in str(error):
            raise _too_deep() from None
        # The parser's own line numbers count from the row's start, and would mislead.
        where = f" at character {error.pos + 1}" if isinstance(error, JSONDecodeError) else ""
        message = f"The row is not valid JSON{where}. Correct it in the file."
        raise Refused("invalid_json", message) from None
    if isinstance(row, str) and row.lstrip().startswith("{"):
        return parse_row(row.encode(errors="surrogatepass"))  # JSON that was encoded twice
    if is_too_deep(text, row):
        raise _too_deep()
    if not isinstance(row, dict):
        raise Refused("invalid_row", f"The row is {show(row)}, but it must be a JSON object.")
    return row


def is_too_deep(text: bytes, value: Any) -> bool:
    if len(text) < 2 * MAX_ROW_DEPTH or text.count(b"{") + text.count(b"[") <= MAX_ROW_DEPTH:
        return False
    level = [value]
    for _ in range(MAX_ROW_DEPTH):
        items = chain.from_iterable(v.values() if type(v) is dict else v for v in level)
        level = [item for item in items if type(item) in (dict, list)]
    return bool(level)


def _too_deep() -> Refused:
    message = f"The row is nested over {MAX_ROW_DEPTH} levels deep. Export it flatter."
    return Refused("row_too_deep", message)


_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_THEN_OBJECTS = re.compile(rb"\s*:\s*(?=\[\s*[{\]])")
_THEN_VALUE = re.compile(rb"\s*:")
_PREAMBLE = re.compile(rb"(?:\s*+(?:#|//|/\*|--|```|~~~)[^\n]*+\n)++(?=\s*[\[{])")
_ROW_HOLDERS = {"data", "events", "rows", "records", "results", "result", "items", "batch"}
_ROW_HOLDERS |= {"value", "values", "entries", "messages", "documents", "users"}
_OF_A_ROW = re.compile(
    r"event(type|name)?|(user(pseudo)?|device|anonymous|distinct|order|customer)id"
)


def _tokens(text: bytes) -> Iterator[tuple[re.Match[bytes], int]]:
    """Yield strings and brackets, each with the depth after it."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in (b"[", b"{")) - (token[0] in (b"]", b"}"))
        yield token, depth


def preamble_of(head: bytes) -> bytes:
    """The comment lines or the Markdown fence before the JSON."""
    found = _PREAMBLE.match(head)
    return found[0] if found else b""


def object_ends(text: bytes) -> Iterator[int]:
    return (token.end() for token, depth in _tokens(text) if not depth and token[0] == b"}")


def begins_with_joined_objects(head: bytes) -> bool:
    """Whether the text begins with objects that have nothing between them, as Firehose writes."""
    end = next(object_ends(head), None) if head.lstrip().startswith(b"{") else None
    return end is not None and head[end : end + 20].lstrip(b" \t").startswith(b"{")


def wrapped_rows_at(head: bytes) -> int | None:
    """Where the array of rows begins, in a file that is one object around them."""
    start = None
    for token, depth in _tokens(head) if head.lstrip().startswith(b"{") else ():
        if not depth:
            return None if head[token.end() :].strip(b" \t\r\n`~") else start
        if depth == 1 and _THEN_VALUE.match(head, token.end()):
            key = fold(token[0].strip(b'"').decode(errors="replace"))
            if _OF_A_ROW.fullmatch(key):
                return None
            if key in _ROW_HOLDERS and (colon := _THEN_OBJECTS.match(head, token.end())):
                if start is not None:
                    return None
                start = colon.end()
    return start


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
                has_wrapped_lists |= b'"list"' in element
                if size > MAX_ROW_BYTES:
                    break
        if not number:
            return
        if rows:
            columns = columns or keys_of(rows[:SAMPLED_ROWS])
            row_set = RowSet.of(part.origin("row"), rows, positions, columns, has_schema=False)
            yield unwrap_lists(row_set) if has_wrapped_lists else row_set


def _elements(stream: Stream, is_wrapped: bool) -> Iterator[bytes | LongLine | Damaged]:
    """Yield each row's text. `start` is where the current one begins, and `at` is how far in."""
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
