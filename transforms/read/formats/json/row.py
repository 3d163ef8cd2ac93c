"""One row of JSON text."""

import codecs
from itertools import chain
from json import JSONDecodeError
from typing import Any

from transforms.core import jsontext
from transforms.core.errors import Refused
from transforms.core.names import show
from transforms.core.scalars import MAX_ROW_DEPTH, Row
from transforms.read.streams.text import refuse_zeros

SAMPLED_ROWS = 200
"""JSON has no schema, so the keys of this many first rows stand in for one."""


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
