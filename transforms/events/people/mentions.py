"""Finding suppressed ids in text, in JSON values and in dead letters, and taking them out."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any
from urllib.parse import unquote

import msgspec

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.names import fold
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.core.suppressed import Suppressed
from ampfill.transforms.events.mapping.declared.spec import TEMPLATE_PART
from ampfill.transforms.events.people.audience import BODY_IDS, as_id, is_id_name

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
_JOINT = re.compile(r"([_.+-])")
_MOST_JOINED_WORDS = 12
_ESCAPE = re.compile(r"\\+(?:u([\da-fA-F]{4})|x([\da-fA-F]{2})|(/))")
_DISTINCTIVE = re.compile(r"(?=.*[\d@])(?=.*[^\d.,:\s-]).{6,}|[\d.-]{16,}", re.DOTALL)


def pieces_of(text: str) -> set[str]:
    """List what in a text could be an id: all of it, its cells, its words and parts of its URLs."""
    if text.isalnum():
        return {text}
    spellings = {text, unquote(text), _unescaped(text)}
    patterns = () if _PART.fullmatch(text) else (_PART, *_PIECES)
    found = (piece for one in spellings for pattern in patterns for piece in pattern.findall(one))
    bare = {piece.strip(" \0") for piece in (*spellings, *found)}
    inner = (part for piece in filter(_PART.fullmatch, bare) for part in _parts_of(piece))
    return bare.union(inner, (piece.removesuffix(".0").rstrip(".") for piece in bare))


def _unescaped(text: str) -> str:
    """Undo the escapes with which JSON or Python writes a character, however often they did."""
    plain = _ESCAPE.sub(lambda one: one[3] or chr(int(one[1] or one[2], 16)), text)
    return plain.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _parts_of(word: str) -> Iterator[str]:
    """Yield what could be an id inside a joined name, such as `user-1042` in `viewed_user-1042`."""
    parts = _JOINT.split(word)
    starts = range(0, len(parts), 2) if len(parts) < 2 * _MOST_JOINED_WORDS else ()
    spans = (
        "".join(parts[start : last + 1]) for start in starts for last in starts if start <= last
    )
    return filter(is_distinctive, spans)


def is_distinctive(id_text: str) -> bool:
    """Whether a text is a person's id wherever it stands, as `1042` and `premium` need not be."""
    return bool(_DISTINCTIVE.fullmatch(id_text))


def named_in(texts: Iterable[str], suppressed: Suppressed) -> set[str]:
    return suppressed.among(piece for text in set(texts) for piece in pieces_of(text))


def distinctive_ids_in(value: Any, suppressed: Suppressed) -> set[str]:
    """Find the suppressed ids in a value that cannot be anything but those people's."""
    return set(filter(is_distinctive, named_in(texts_in(value), suppressed)))


def texts_in(value: Any) -> Iterator[str]:
    """Yield every text in a JSON value, keys included."""
    waiting = [value]
    while waiting:
        if isinstance(value := waiting.pop(), str):
            yield value
        elif isinstance(value, dict | list):
            waiting += [*value, *value.values()] if isinstance(value, dict) else value


def without(value: Any, ids: set[str], instead: str | None = None) -> Any:
    """Take ids out of a JSON value.

    A text that is an id becomes `instead`, and longer text has ERASED.
    """
    if isinstance(value, dict):
        return {text_without(key, ids): without(item, ids, instead) for key, item in value.items()}
    if isinstance(value, list):
        return [without(item, ids, instead) for item in value]
    if isinstance(value, str):
        return instead if value.strip() in ids else text_without(value, ids)
    return value


def text_without(text: str, ids: set[str]) -> str:
    for one in sorted(ids.intersection(pieces_of(text)), key=len, reverse=True):
        spelled = "".join(map(_in_any_spelling, one))
        text = re.sub(rf"(?:(?<![^\W_])|(?<=%\w\w)){spelled}(?![^\W_])", ERASED, text)
    return text


def _in_any_spelling(character: str) -> str:
    """Make a pattern for a character as it is, or as a URL, JSON or Python escapes it."""
    units = character.encode("utf-16-be", "surrogatepass").hex(" ", 2).split()
    escapes = (
        "".join(f"%{byte:02x}" for byte in character.encode(errors="replace")),
        "".join(rf"\\+u{unit}" for unit in units),
        rf"\\+x{ord(character):02x}",
    )
    plain = r"\\*/" if character == "/" else re.escape(character)
    return f"(?:{plain}|(?i:{'|'.join(escapes)}))"


_Cell = tuple[tuple[str, ...], Any]

_DEEPEST_ID = 8
_TEXT_REMOVED = " Its text is not kept here, as it may name a suppressed id."


def without_theirs(
    letters: list[DeadLetter], suppressed: Suppressed, id_templates: Collection[str]
) -> list[DeadLetter | None]:
    """Put None in the place of each letter of a suppressed person.

    `id_templates` are the mapping's.

    What could not be parsed may be anyone's, or stand for many rows. It loses only its text.
    """
    owners = [_owners_of(letter, id_templates) for letter in letters]
    listed = suppressed.among(one for ids in owners for one in ids)
    return [
        _without_their_text(letter, suppressed) if listed.isdisjoint(ids) else None
        for letter, ids in zip(letters, owners, strict=True)
    ]


def _owners_of(letter: DeadLetter, templates: Collection[str]) -> set[str]:
    """Find a letter's people. With no known id, any text that could only be an id counts."""
    if isinstance(letter.event, dict):
        return owners_of_body(letter.event)
    if not isinstance(letter.row, dict):
        return set()
    cells = list(_cells(letter.row, ()))
    # A path leads into a loader's envelope, unless the row itself has it.
    mapped = next(filter(None, (_filled_in(templates, cells, depth) for depth in range(3))), [])
    named = [value for keys, value in cells if is_id_name(keys[-1])]
    ids = {as_id(value) for value in (*mapped, *named)} - {""}
    return ids or set(filter(is_distinctive, map(str.strip, texts_in(letter.row))))


def owners_of_body(body: Row) -> set[str]:
    return {as_id(body.get(name)) for names in BODY_IDS.values() for name in names} - {""}


def _filled_in(templates: Collection[str], cells: list[_Cell], depth: int) -> list[str]:
    """Fill in the templates whose columns all lie at this depth of the row."""
    values = {fold("".join(keys[depth:])): value for keys, value in cells} if templates else {}

    def text_of(part: re.Match[str]) -> str:
        return as_id(values[fold(part[1])]) if part[1] else part[0][0]

    return [
        TEMPLATE_PART.sub(text_of, template)
        for template in templates
        if all(fold(path) in values for path in TEMPLATE_PART.findall(template) if path)
    ]


def _cells(row: Row, above: tuple[str, ...]) -> Iterator[_Cell]:
    """Yield each value with the keys that lead to it, through objects and JSON text."""
    for key, value in row.items():
        yield (keys := (*above, key)), value
        if isinstance(value, str) and value.lstrip().startswith("{"):
            value = jsontext.loads_object(value)
        if isinstance(value, dict) and len(keys) < _DEEPEST_ID:
            yield from _cells(value, keys)


def _without_their_text(letter: DeadLetter, suppressed: Suppressed) -> DeadLetter:
    if letter.row is None or isinstance(letter.row, dict):
        return letter
    row = letter.row
    if isinstance(row, bytes):  # It may be a letter because it is not UTF-8.
        row = [row.decode(encoding, "replace") for encoding in ("utf-8", "cp1252")]
    if not (ids := named_in(texts_in(row), suppressed)):
        return letter
    message = text_without(letter.message, ids) + _TEXT_REMOVED
    return msgspec.structs.replace(letter, row=None, message=message)
