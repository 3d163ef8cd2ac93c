"""Packing a bundle's elements into blocks of JSON Lines, as Beam's cost is by the element."""

import reprlib
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np

from transforms.core.dead_letters import NO_POSITION
from transforms.core.errors import Refused
from transforms.core.records import DeadLetter
from transforms.core.rows import RowSet, Unparsed, keys_of
from transforms.read.elements.lines import line_of
from transforms.read.formats.file_part import BYTES_PER_SET, LINES_PER_SET, FilePart, ReadSettings
from transforms.read.formats.json.lines import parse_block
from transforms.read.streams.text import MAX_ROW_BYTES
from transforms.runtime.context import RunContext
from transforms.runtime.stage import StageFn, as_dead_letters

SAMPLES = "samples"
_SAMPLED_ROWS = 500
_SAMPLED_BYTES = 2_000_000
_ROWS_OF_OWN_BLOCK = 300
_LETTERS_PER_ELEMENT = 500

_SHOWN = reprlib.Repr()
_SHOWN.maxdict = _SHOWN.maxlist = _SHOWN.maxtuple = 200
_SHOWN.maxstring = _SHOWN.maxother = 10_000

Keys = tuple[str, ...]


class Sample(NamedTuple):
    """Some first rows, and what is known of all of them."""

    lines: tuple[bytes, ...] = ()
    columns: Keys = ()
    has_schema: bool = True


def merged(samples: Iterable[Sample]) -> Sample:
    whole = Sample()
    for one in samples:
        room = _SAMPLED_BYTES - sum(map(len, whole.lines))
        starts = np.cumsum([0, *map(len, one.lines[:_SAMPLED_ROWS])])
        whole = Sample(
            (*whole.lines, *one.lines[: starts.searchsorted(room)])[:_SAMPLED_ROWS],
            keys_of([dict.fromkeys(whole.columns), dict.fromkeys(one.columns)]),
            whole.has_schema and one.has_schema,
        )
    return whole


class PackFn(StageFn):
    """A block's columns are only keys that all of its rows have.

    Which rows share a bundle differs from run to run, and must not change what a row gives.
    """

    def __init__(self, run: RunContext, address: str) -> None:
        super().__init__(run)
        self._part = FilePart(address, ReadSettings())

    def begin(self) -> None:
        self._held: dict[Keys, list[bytes]] = {}
        self._letters: list[DeadLetter] = []
        self._notes: Counter[str] = Counter()
        self._sample = Sample()
        self._size = self._blocks = 0
        self._has_dicts = False

    def process(self, element: Any) -> Iterable[Any]:
        try:
            line, keys = line_of(element, self._notes)
        except Refused as refusal:
            text = _SHOWN.repr(element).encode(errors="backslashreplace")
            return self._refuse(
                self._part.letter(refusal.reason, refusal.message, "row", None, text)
            )
        if len(line) > MAX_ROW_BYTES:
            return self._refuse(self._part.oversize("row", NO_POSITION, line))
        self._has_dicts |= isinstance(element, dict)
        if (lines := self._held.get(keys)) is None:
            lines = self._held[keys] = []
        lines.append(line)
        self._size += len(line)
        if len(lines) >= LINES_PER_SET or self._size >= BYTES_PER_SET:
            return self._packed()
        return ()

    def end(self) -> Iterator[Any]:
        yield from self._packed()
        yield from as_dead_letters(self._letters)
        yield beam.TaggedOutput(SAMPLES, self._sample)
        for kind, count in self._notes.items():
            self.tally.warn(kind, self._part.path, count)

    def _refuse(self, letter: DeadLetter) -> Iterable[Any]:
        self.count_rows(1)
        self._letters.append(letter)
        if len(self._letters) < _LETTERS_PER_ELEMENT:
            return ()
        letters, self._letters = self._letters, []
        return as_dead_letters(letters)

    def _packed(self) -> list[Unparsed]:
        held, self._held, self._size = self._held, {}, 0
        firsts = tuple(line for lines in held.values() for line in lines[:_SAMPLED_ROWS])
        columns = keys_of(map(dict.fromkeys, held))
        self._sample = merged([self._sample, Sample(firsts, columns, not self._has_dicts)])
        if self.run.stop.requested():
            return []
        rare = {keys: held.pop(keys) for keys in [*held] if len(held[keys]) < _ROWS_OF_OWN_BLOCK}
        blocks = list(held.items())
        if rare:
            common = set.intersection(*map(set, rare))
            keys = tuple(key for key in next(iter(rare)) if key in common)
            lines = list(chain.from_iterable(rare.values()))
            blocks += [
                (keys, lines[n : n + LINES_PER_SET]) for n in range(0, len(lines), LINES_PER_SET)
            ]
        return [self._block(keys, lines) for keys, lines in blocks]

    def _block(self, keys: Keys, lines: list[bytes]) -> Unparsed:
        self._blocks += 1
        return Unparsed(partial(rows_in, self._part, b"\n".join(lines), keys, self._blocks))


def rows_in(part: FilePart, block: bytes, keys: Keys, rank: int) -> Iterator[RowSet | DeadLetter]:
    """An element has no position."""
    for item in parse_block(block + b"\n", 0, 1, part, "row", keys):
        if isinstance(item, RowSet):
            item.positions, item.rank = np.full(len(item), NO_POSITION), (0, rank, 0)
        else:
            item.position = None
        yield item
