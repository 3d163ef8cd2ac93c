"""Erasing people from what runs have left: dead letters, checked events, summaries and reports."""

import html
import re
import uuid
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import msgspec
import numpy as np

from ampfill.pipeline.display.report import REPORT_NAME as REPORT_NAME
from ampfill.pipeline.display.report import REPORT_TYPE as REPORT_TYPE
from ampfill.pipeline.display.report import render_report
from ampfill.pipeline.stored import StoredRun, runs_in
from ampfill.pipeline.verification.matching import read_memory, write_memory
from ampfill.transforms.core import dead_letters, jsontext
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.core.suppressed import Suppressed
from ampfill.transforms.events.mapping.loading import id_templates_of
from ampfill.transforms.events.people.mentions import (
    ERASED,
    distinctive_ids_in,
    is_distinctive,
    named_in,
    owners_of_body,
    pieces_of,
    texts_in,
    without,
    without_theirs,
)
from ampfill.transforms.ledger.event_types import forget_types, noted_types, types_of_untyped
from ampfill.transforms.ledger.folder import ledger_in
from ampfill.transforms.ledger.history import History, write_records
from ampfill.transforms.results.summary import FILE_NAME, Summary
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import STOP_FILE as STOP_NAME

_BLOCK_BYTES = 4_000_000
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"')


@dataclass
class Erased:
    letters: int = 0
    events: int = 0
    mentions: int = 0
    """Lines that stay, less an id or their unparsed text."""
    places: set[str] = field(default_factory=set)
    """The sources of the letters that were removed or changed."""

    def __bool__(self) -> bool:
        return bool(self.letters or self.events or self.mentions)


@dataclass(frozen=True)
class LineEraser:
    suppressed: Suppressed
    id_templates_of: Callable[[str], frozenset[str]]
    """Gives the templates of an input's ids, for the input's name."""

    def look(self, path: str) -> Erased:
        """Count what `rewrite` would erase from a file, and change nothing."""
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
            return self._letter_without(line, record, erased)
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

    def _letter_without(self, line: bytes, record: Row, erased: Erased) -> bytes:
        """Erase people from a dead letter. Raises ValueError if the record is none."""
        letter = dead_letters.from_record(record)
        templates = self.id_templates_of(letter.origin.input)
        [kept] = without_theirs([letter], self.suppressed, templates)
        if kept is not None:
            record = record if kept is letter else jsontext.loads(dead_letters.to_line(kept))
            # Its file's name stays, as the ledger and a replay know the letter by that.
            ids = distinctive_ids_in(record | {"source": None}, self.suppressed)
            if kept is letter and not ids:
                return line
            content = {key: without(record[key], ids) for key in record.keys() & {"row", "event"}}
            record = without(record, ids, ERASED) | content | {"source": record["source"]}
        erased.places.add(dead_letters.place_of(letter.origin, letter.position))
        erased.letters += kept is None
        erased.mentions += kept is not None
        return b"" if kept is None else jsontext.dumps(record) + b"\n"


def _blocks(path: str) -> Iterator[list[bytes]]:
    """Yield a file in blocks of whole lines, with their ends."""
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


def erase_from_summary(run: StoredRun, suppressed: Suppressed, places: Collection[str]) -> bool:
    """Erase people from a summary, and return whether anything changed.

    `places` are those of the dead letters that go or change.
    """
    report = storage.join(run.folder, REPORT_NAME)
    if STOP_NAME in run.files:
        _erase_from_stop_marker(storage.join(run.folder, STOP_NAME), suppressed)
    if run.summary is None:
        return REPORT_NAME in run.files and _delete_if_naming(report, suppressed)
    path = storage.join(run.folder, FILE_NAME)
    # As it is stored, so that one of an earlier release keeps its form.
    stored = jsontext.loads_object(storage.read(path))
    kept = _without_theirs(stored, suppressed, places)
    if kept == stored:
        return False
    # The report first: while the summary is as it was, running again would mend both.
    page = render_report(msgspec.convert(kept, Summary), None)
    storage.write(report, page, REPORT_TYPE)
    storage.write(path, jsontext.indented(kept), "application/json")
    return True


def _without_theirs(
    summary: dict[str, Any], suppressed: Suppressed, places: Collection[str]
) -> dict[str, Any]:
    """Take people out of a summary. Its counts stay, and an example goes on the least suspicion."""

    def names_any(*texts: str) -> bool:
        return bool(named_in(texts, suppressed))

    def is_theirs(sample: dict[str, Any]) -> bool:
        digests = np.array([int(one, 16) for one in sample.get("id_digests", ())], np.uint64)
        texts = sample["row"], sample["event"]
        inner = (text for one in texts for text in texts_in(jsontext.loads_object(one)))
        return bool(suppressed.has_digests(digests).any()) or names_any(*texts, *inner)

    kept = summary | {
        "dead_letter_examples": {
            reason: [e for e in some if not (e["source"] in places or names_any(e["message"]))]
            for reason, some in summary["dead_letter_examples"].items()
        },
        "warning_examples": {
            kind: text for kind, text in summary["warning_examples"].items() if not names_any(text)
        },
    }
    if "questions" in summary:
        kept["questions"] = [
            one | {"example": ""} if names_any(one["example"]) else one
            for one in summary["questions"]
        ]
    if "samples" in summary:
        kept["samples"] = {k: one for k, one in summary["samples"].items() if not is_theirs(one)}
    if profile := summary["profile"]:
        kept["profile"] = profile | {
            name: {
                one: count for one, count in profile[name].items() if not suppressed.among([one])
            }
            for name in ("busiest_devices", "busiest_users")
        }
    return _without_mentions(kept, suppressed)


def _without_mentions(stored: dict[str, Any], suppressed: Suppressed) -> dict[str, Any]:
    return dict(without(stored, distinctive_ids_in(stored, suppressed), ERASED))


def _erase_from_stop_marker(path: str, suppressed: Suppressed) -> None:
    """Take ids out of a stop marker, whose message may quote a reply."""
    stored = jsontext.loads_object(storage.read(path))
    if (kept := _without_mentions(stored, suppressed)) != stored:
        storage.write(path, jsontext.dumps(kept))


def _delete_if_naming(report: str, suppressed: Suppressed) -> bool:
    text = html.unescape(storage.read(report).decode(errors="replace"))
    if names_any := bool(named_in(text.splitlines(), suppressed)):
        storage.delete(report)
    return names_any


@dataclass
class Erasure:
    letters: int = 0
    events: int = 0
    mentions: int = 0
    summaries: int = 0


def erase(output: str, suppressed: Suppressed) -> Erasure:
    """Erase people from every run's folder. It is safe to call again after failing half way."""
    runs, total = runs_in(output), Erasure()
    for run in runs:
        eraser = LineEraser(suppressed, _id_templates_by_input(run, runs))
        # With those that a run which was cut off has left hidden.
        paths = [storage.join(run.folder, name) for name in run.files if name.endswith(".jsonl")]
        found = {path: erased for path in paths if (erased := eraser.look(path))}
        places = set[str]().union(*(erased.places for erased in found.values()))
        total.summaries += erase_from_summary(run, suppressed, places)
        for path, erased in found.items():
            eraser.rewrite(path)
            total.letters += erased.letters
            total.events += erased.events
            total.mentions += erased.mentions
    _erase_from_ledger(ledger_in(output), suppressed)
    return total


def _erase_from_ledger(ledger: str, suppressed: Suppressed) -> None:
    """Drop the names of event types and of columns that hold an id. All else there is a digest."""

    def naming_someone(names: Collection[str]) -> set[str]:
        ids = distinctive_ids_in(list(names), suppressed)
        return {name for name in names if ids and ids & pieces_of(name)}

    forget_types(ledger, naming_someone(noted_types(ledger) | types_of_untyped(ledger)))
    for path, records in History(ledger).earlier().files.items():
        if gone := naming_someone({name for one in records for name in one.columns}):
            for one in records:
                one.columns = tuple(name for name in one.columns if name not in gone)
            write_records(path, records)
    memory = read_memory(ledger)
    if gone := naming_someone(set().union(*memory.types.values())):
        for export, shown in memory.types.items():
            memory.types[export] = {name: hour for name, hour in shown.items() if name not in gone}
        write_memory(ledger, memory)


def _id_templates_by_input(
    run: StoredRun, runs: list[StoredRun]
) -> Callable[[str], frozenset[str]]:
    """Find what makes each input's ids.

    A run that was killed left no record of its mappings, so the others' stand in.
    """

    @cache
    def id_templates(name: str) -> frozenset[str]:
        records = [run.record] if run.record else filter(None, (one.record for one in runs))
        mappings = {record.settings_of(name).mapping for record in records}
        return frozenset().union(*map(id_templates_of, mappings))

    return id_templates
