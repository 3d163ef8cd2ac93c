"""The elements of someone else's PCollection, as a run's input.

A bundle's elements are packed into blocks of JSON Lines, as Beam's cost is by the element.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from ampfill.transforms.core.dead_letters import NO_POSITION, DeadLetter, Origin
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.rows import RowSet, Unparsed, keys_of
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.read.formats.file_part import (
    BYTES_PER_SET,
    LINES_PER_SET,
    FilePart,
    ReadSettings,
)
from ampfill.transforms.read.formats.json_lines import parse_block
from ampfill.transforms.read.input import InputRequest
from ampfill.transforms.read.objects import Keys, line_of
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.stage import (
    Outputs,
    StageFn,
    StageTransform,
    as_dead_letters,
    as_step,
    outputs_of,
    run_stage,
)
from ampfill.transforms.runtime.storage import Entry

SAMPLES = "samples"
_SAMPLED_ROWS = 500
_SAMPLED_BYTES = 2_000_000
_LETTERS_PER_ELEMENT = 500


class FirstRows(NamedTuple):
    """Some first rows, and what is known of all of them."""

    lines: tuple[bytes, ...] = ()
    columns: Keys = ()
    has_schema: bool = True


def merge_first_rows(samples: Iterable[FirstRows]) -> FirstRows:
    whole = FirstRows()
    for one in samples:
        room = _SAMPLED_BYTES - sum(map(len, whole.lines))
        starts = np.cumsum([0, *map(len, one.lines[:_SAMPLED_ROWS])])
        whole = FirstRows(
            (*whole.lines, *one.lines[: starts.searchsorted(room)])[:_SAMPLED_ROWS],
            keys_of([dict.fromkeys(whole.columns), dict.fromkeys(one.columns)]),
            whole.has_schema and one.has_schema,
        )
    return whole


class PackFn(StageFn):
    def __init__(self, run: RunContext, address: str) -> None:
        super().__init__(run)
        self._part = FilePart(address, ReadSettings())

    def begin(self) -> None:
        self._lines: list[bytes] = []
        self._firsts: dict[Keys, bytes] = {}
        """The first of the lines that have each set of keys."""
        self._letters: list[DeadLetter] = []
        self._notes: Counter[str] = Counter()
        self._sample = FirstRows()
        self._size = self._blocks = 0
        self._has_dicts = False

    def process(self, element: Any) -> Iterable[Any]:
        if isinstance(written := line_of(element, self._notes, self._part), DeadLetter):
            return self._refuse(written)
        line, keys = written
        self._has_dicts |= isinstance(element, dict)
        self._firsts.setdefault(keys, line)
        self._lines.append(line)
        self._size += len(line)
        if len(self._lines) >= LINES_PER_SET or self._size >= BYTES_PER_SET:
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
        lines, firsts, self._lines, self._firsts, self._size = self._lines, self._firsts, [], {}, 0
        columns = keys_of(map(dict.fromkeys, firsts))
        sample = FirstRows((*firsts.values(), *lines[:_SAMPLED_ROWS]), columns, not self._has_dicts)
        self._sample = merge_first_rows([self._sample, sample])
        if not lines or self.run.stop.requested():
            return []
        self._blocks += 1
        return [Unparsed(partial(rows_in, self._part, b"\n".join(lines), columns, self._blocks))]


def rows_in(part: FilePart, block: bytes, keys: Keys, rank: int) -> Iterator[RowSet | DeadLetter]:
    """Read the rows in packed elements. They have no positions."""
    for item in parse_block(block + b"\n", 0, 1, part, "row", keys):
        if isinstance(item, RowSet):
            item.positions, item.rank = np.full(len(item), NO_POSITION), (0, rank, 0)
        else:
            item.position = None
        yield item


SCHEME = "beam://"


@dataclass(frozen=True)
class ElementsInput:
    rows: beam.PCollection
    address: str
    review: Callable[[RowSet], object] | None
    is_guarded_at_launch = True

    def entries(self, tally: Tally) -> list[Entry]:
        """Return one entry with no version, which therefore never counts as finished."""
        return [Entry(self.address, 0, "")]

    def sample(self) -> None:
        """Give no sample.

        There are no rows until the pipeline runs, so the review happens there.
        """

    def scan(self) -> Generator[RowSet, None, None]:
        yield from ()

    def estimated_rows(self) -> None:
        return None

    def reader(self, run: RunContext) -> "_ReadElements":
        return _ReadElements(run, self)


def open_elements(rows: beam.PCollection, request: InputRequest) -> ElementsInput:
    if request.needs_positions:
        raise UsageError(
            "A pipeline's rows have no position for `identical_rows: keep`. Use `key`."
        )
    return ElementsInput(rows, request.paths[0], request.review)


class _ReadElements(StageTransform):
    """Reads a pipeline's elements, and reviews the mapping beside that.

    Rows are mapped meanwhile, and the verdict waits for the review's tally.
    """

    def __init__(self, run: RunContext, source: ElementsInput) -> None:
        super().__init__()
        self._run = run
        self._source = source

    def expand(self, entries: beam.PCollection) -> Outputs:
        rows, address = self._source.rows, self._source.address
        if not rows.windowing.is_default():
            rows |= beam.WindowInto(GlobalWindows())
        packed = rows | "Pack" >> as_step(PackFn(self._run, address), tags=[SAMPLES])
        sample = beam.pvalue.AsSingleton(
            packed[SAMPLES] | "Sample" >> beam.CombineGlobally(merge_first_rows)
        )
        review = _ReviewFn(self._run, address, self._source.review)
        read, reviewed = outputs_of(packed), run_stage(entries, "Review", review, sample)
        return read._replace(tallies=(read.tallies, reviewed.tallies) | beam.Flatten())


class _ReviewFn(StageFn):
    def __init__(
        self, run: RunContext, address: str, review: Callable[[RowSet], object] | None
    ) -> None:
        super().__init__(run)
        self._address = address
        self._review = review

    def process(self, entries: list[Entry], sample: FirstRows) -> None:
        part = FilePart(self._address, ReadSettings())
        found: Iterator[Any] = rows_in(part, b"\n".join(sample.lines), sample.columns, 0)
        rows = [row for item in found if isinstance(item, RowSet) for row in item.rows]
        if rows and self._review:
            origin, positions = Origin(self._address), range(len(rows))
            try:
                self._review(RowSet.of(origin, rows, positions, sample.columns, sample.has_schema))
            except UsageError as error:
                self.run.stop.request(error)
