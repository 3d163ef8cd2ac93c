"""JSON files whose rows are not one to a line: joined, or inside one object."""

import re
from collections.abc import Iterator

from transforms.core.names import fold

_TOKEN = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_THEN_OBJECTS = re.compile(rb"\s*:\s*(?=\[\s*[{\]])")
_THEN_VALUE = re.compile(rb"\s*:")
_PREAMBLE = re.compile(rb"(?:\s*+(?:#|//|/\*|--|```|~~~)[^\n]*+\n)++(?=\s*[\[{])")
_ROW_HOLDERS = {"data", "events", "rows", "records", "results", "result", "items", "batch"}
_ROW_HOLDERS |= {"value", "values", "entries", "messages", "documents", "users"}
_OF_A_ROW = re.compile(r"event(type|name)?|(user|device|anonymous|distinct|order|customer)id")


def _tokens(text: bytes) -> Iterator[tuple[re.Match[bytes], int]]:
    """Strings and brackets, each with the depth after it."""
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
    """As Firehose writes them, with nothing between."""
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
