"""Erasing people from files of JSON lines: dead letters, and the events that `check` wrote."""

import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from transforms.core import dead_letters, jsontext
from transforms.core.records import DeadLetter
from transforms.core.suppressed import Suppressed
from transforms.events.people.letters import owners_of_body, without_theirs
from transforms.events.people.mentions import is_distinctive, named_in, pieces_of, texts_in, without
from transforms.runtime import storage

_BLOCK_BYTES = 4_000_000
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"')


@dataclass
class Erased:
    letters: int = 0
    events: int = 0
    mentions: int = 0
    """Lines that stay, less an id or their unparsed text."""
    places: set[str] = field(default_factory=set)
    """Of the letters that were removed or changed."""

    def __bool__(self) -> bool:
        return bool(self.letters or self.events or self.mentions)


@dataclass(frozen=True)
class LineEraser:
    suppressed: Suppressed
    id_templates_of: Callable[[str], frozenset[str]]
    """By the input's name."""

    def look(self, path: str) -> Erased:
        """What `rewrite` would do."""
        erased = Erased()
        for lines in _blocks(path):
            self._kept(lines, erased)
        return erased

    def rewrite(self, path: str) -> None:
        draft, is_empty = storage.join(path.rpartition("/")[0], f".{uuid.uuid4().hex}.tmp"), True
        try:
            with storage.create(draft, "application/x-ndjson") as file:
                for lines in _blocks(path):
                    file.write(kept := b"".join(self._kept(lines, Erased())))
                    is_empty &= not kept
                storage.close_durably(file, draft)
            if is_empty:
                storage.delete(path)
            else:
                storage.move([draft], [path])
        finally:
            storage.delete(draft)

    def _kept(self, lines: list[bytes], erased: Erased) -> list[bytes]:
        strings = list(map(_STRING.findall, lines))
        texts = {string: _text_of(string) for string in set().union(*strings)}
        named = named_in(texts.values(), self.suppressed)
        naming = {one for one, text in texts.items() if named and named & pieces_of(text)}
        # An event's ids are text. A row's may be numbers, or lie in text that was not parsed.
        return [
            self._line_without(line, erased)
            if b'"stage"' in found or not naming.isdisjoint(found) or line[-2:] != b"}\n"
            else line
            for line, found in zip(lines, strings, strict=True)
        ]

    def _line_without(self, line: bytes, erased: Erased) -> bytes:
        record = jsontext.loads_object(line)
        try:
            return self._letter_without(line, dead_letters.from_record(record), erased)
        except ValueError:
            pass
        # A line that a kill cut short, or that an edit broke, may be anyone's.
        is_event = bool(owners := owners_of_body(record))
        named = named_in(texts_in(record) if record else [_as_text(line)], self.suppressed)
        if self.suppressed.among(owners) if is_event else named:
            erased.events += 1
            return b""
        if not (ids := set(filter(is_distinctive, named))):
            return line
        erased.mentions += 1
        return jsontext.dumps(without(record, ids)) + b"\n"

    def _letter_without(self, line: bytes, letter: DeadLetter, erased: Erased) -> bytes:
        [kept] = without_theirs(
            [letter], self.suppressed, self.id_templates_of(letter.origin.input)
        )
        if kept is not None:
            content = [kept.message, kept.row, kept.event]
            ids = set(filter(is_distinctive, named_in(texts_in(content), self.suppressed)))
            if kept is letter and not ids:
                return line
            kept.message, kept.row, kept.event = without(content, ids)
        erased.places.add(dead_letters.place_of(letter.origin, letter.position))
        erased.letters += kept is None
        erased.mentions += kept is not None
        return b"" if kept is None else dead_letters.to_line(kept)


def _blocks(path: str) -> Iterator[list[bytes]]:
    """Of whole lines, with their ends."""
    with storage.open_raw(path) as file:
        rest = b""
        while data := file.read(_BLOCK_BYTES):
            *lines, rest = (rest + data).split(b"\n")
            yield [line + b"\n" for line in lines]
        yield [rest] if rest else []


def _text_of(string: bytes) -> str:
    if b"\\" in string:
        return str(jsontext.loads_object(b'{"":%b}' % string).get("", _as_text(string)))
    return _as_text(string[1:-1])


def _as_text(data: bytes) -> str:
    return data.decode(errors="replace")
