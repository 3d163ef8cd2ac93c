"""Which dead letters are those of suppressed people. A letter holds a row as it was read."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from transforms.core import jsontext
from transforms.core.names import fold
from transforms.core.records import DeadLetter
from transforms.core.scalars import Row
from transforms.core.suppressed import Suppressed
from transforms.events.mapping.declared.spec import TEMPLATE_PART
from transforms.events.people.ids import BODY_IDS, as_id, is_id_name
from transforms.events.people.mentions import is_distinctive, named_in, text_without, texts_in

_Cell = tuple[tuple[str, ...], Any]

_DEEPEST_ID = 8
_TEXT_REMOVED = " Its text is not kept here, as it may name a suppressed id."


def without_theirs(
    letters: list[DeadLetter], suppressed: Suppressed, id_templates: Collection[str]
) -> list[DeadLetter | None]:
    """None in the place of each that is theirs. `id_templates` are the mapping's.

    What could not be parsed may be anyone's, or stand for many rows. It loses only its text.
    """
    owners = [_owners_of(letter, id_templates) for letter in letters]
    listed = suppressed.among(one for ids in owners for one in ids)
    return [
        _without_their_text(letter, suppressed) if listed.isdisjoint(ids) else None
        for letter, ids in zip(letters, owners, strict=True)
    ]


def _owners_of(letter: DeadLetter, templates: Collection[str]) -> set[str]:
    """Where a row has no id that is known for one, any text that could only be an id counts."""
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
    """Those whose columns all lie at this depth."""
    values = {fold("".join(keys[depth:])): value for keys, value in cells} if templates else {}

    def text_of(part: re.Match[str]) -> str:
        return as_id(values[fold(part[1])]) if part[1] else part[0][0]

    return [
        TEMPLATE_PART.sub(text_of, template)
        for template in templates
        if all(fold(path) in values for path in TEMPLATE_PART.findall(template) if path)
    ]


def _cells(row: Row, above: tuple[str, ...]) -> Iterator[_Cell]:
    """Each value with the keys that lead to it, through objects and JSON text."""
    for key, value in row.items():
        yield (keys := (*above, key)), value
        if isinstance(value, str) and value.lstrip().startswith("{"):
            value = jsontext.loads_object(value)
        if isinstance(value, dict) and len(keys) < _DEEPEST_ID:
            yield from _cells(value, keys)


def _without_their_text(letter: DeadLetter, suppressed: Suppressed) -> DeadLetter:
    if letter.row is None or isinstance(letter.row, dict):
        return letter
    row = letter.row.decode(errors="replace") if isinstance(letter.row, bytes) else letter.row
    if not (ids := named_in(texts_in(row), suppressed)):
        return letter
    message = text_without(letter.message, ids) + _TEXT_REMOVED
    return msgspec.structs.replace(letter, row=None, message=message)
