"""Finding suppressed ids in text and in JSON values, and taking them out."""

import re
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote, unquote

from transforms.core.suppressed import Suppressed

ERASED = "(erased)"
_PART = re.compile(r"[\w.@+-]+")
_PIECES = [
    re.compile(pattern)
    for pattern in (
        r'(?="([^"]+)")',
        r"(?='([^']+)')",
        r"[^,;\t\r\n]+",
        r"[^|\r\n]+",
        r"[^\s\"'\\,;()<>\[\]{}]+",
        r"[^\s\"'\\/?&=#]+",
        r"^(.+) has ",  # As warnings name an id.
    )
]
_DISTINCTIVE = re.compile(r"(?=.*[\d@])(?=.*[^\d.,:\s-]).{6,}|[\d.-]{16,}", re.DOTALL)


def pieces_of(text: str) -> set[str]:
    """Whatever in it could be an id: all of it, its cells, its words and the parts of its URLs."""
    if _PART.fullmatch(text):
        return {text, text.removesuffix(".0").rstrip(".")}
    spellings = {text, unquote(text)}
    found = (
        piece
        for one in spellings
        for pattern in (_PART, *_PIECES)
        for piece in pattern.findall(one)
    )
    bare = {piece.strip(" \0") for piece in (*spellings, *found)}
    return bare | {piece.removesuffix(".0").rstrip(".") for piece in bare}


def is_distinctive(id_text: str) -> bool:
    """Whether it is a person's id wherever it stands, as `1042` and `premium` need not be."""
    return bool(_DISTINCTIVE.fullmatch(id_text))


def named_in(texts: Iterable[str], suppressed: Suppressed) -> set[str]:
    return suppressed.among(piece for text in set(texts) for piece in pieces_of(text))


def texts_in(value: Any) -> Iterator[str]:
    """Of a JSON value, with its keys."""
    waiting = [value]
    while waiting:
        if isinstance(value := waiting.pop(), str):
            yield value
        elif isinstance(value, dict | list):
            waiting += [*value, *value.values()] if isinstance(value, dict) else value


def without(value: Any, ids: set[str], instead: str | None = None) -> Any:
    """Of a JSON value. Text that is one of the ids becomes `instead`. Longer text has ERASED."""
    if isinstance(value, dict):
        return {text_without(key, ids): without(item, ids, instead) for key, item in value.items()}
    if isinstance(value, list):
        return [without(item, ids, instead) for item in value]
    if isinstance(value, str):
        return instead if value.strip() in ids else text_without(value, ids)
    return value


def text_without(text: str, ids: set[str]) -> str:
    for one in sorted(ids.intersection(pieces_of(text)), key=len, reverse=True):
        spellings = "|".join(map(re.escape, {one, quote(one, safe="", errors="replace")}))
        text = re.sub(rf"(?:(?<!\w)|(?<=%\w\w))(?:{spellings})(?!\w)", ERASED, text)
    return text
