"""The mapping stage."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam

from transforms.core.errors import RunStopped
from transforms.core.events import Events
from transforms.core.records import DeadLetter
from transforms.core.rows import RowSet, Unparsed
from transforms.core.suppressed import Suppressed
from transforms.events.encoder import Encoded, Encoder
from transforms.events.people.letters import without_theirs
from transforms.events.processes import MappingProcesses
from transforms.runtime.context import RunContext
from transforms.runtime.roles import EventBook
from transforms.runtime.stage import Outputs, StageFn, StageTransform, as_dead_letters, run_stage

NewEncoder = Callable[[Suppressed], Encoder]

_ROWS_BEFORE_PROCESSES = 20_000
_BYTES_FOR_PROCESSES = 20_000_000


class MapEvents(StageTransform):
    """Rows to valid events, encoded."""

    def __init__(
        self, run: RunContext, new_encoder: NewEncoder, book: EventBook, processes: int
    ) -> None:
        super().__init__()
        self._fn = _MapFn(run, new_encoder, book, processes)

    def expand(self, rows: beam.PCollection) -> Outputs:
        return run_stage(rows, "MapAndValidate", self._fn)


@dataclass(frozen=True)
class LetterFilter:
    """Keeps suppressed people's rows out of one input's dead letters."""

    book: EventBook
    id_templates: frozenset[str]

    def __call__(self, letters: list[DeadLetter]) -> list[DeadLetter]:
        if not (suppressed := self.book.suppressed()):
            return letters
        return list(filter(None, without_theirs(letters, suppressed, self.id_templates)))


class _MapFn(StageFn):
    gives = Events

    def __init__(
        self, run: RunContext, new_encoder: NewEncoder, book: EventBook, processes: int
    ) -> None:
        super().__init__(run)
        self._new_encoder = new_encoder
        self._book = book
        self._process_count = processes
        self._processes: MappingProcesses | None = None
        self._encoder: Encoder | None = None

    def process(self, rows: RowSet | Unparsed) -> Iterator[Any]:
        return self._outputs(self._encoded(rows))

    def _encoded(self, rows: RowSet | Unparsed) -> Iterator[Encoded]:
        new_encoder = partial(self._new_encoder, self._book.suppressed())
        # A small input is done before other processes could start.
        is_large = self.tally.rows_read >= _ROWS_BEFORE_PROCESSES
        is_large |= self.run.progress.bytes_planned >= _BYTES_FOR_PROCESSES
        if is_large and self._process_count and self._processes is None:
            self._processes = MappingProcesses(new_encoder, self._process_count)
        if self._processes:
            yield from self._processes.submit(rows)
        else:
            self._encoder = self._encoder or new_encoder()
            yield self._encoder.encode(rows)

    def end(self) -> Iterator[Any]:
        if self._processes:
            yield from self._outputs(self._processes.drain())
        self.teardown()

    def teardown(self) -> None:
        if self._processes:
            self._processes.close()
            self._processes = None

    def _outputs(self, results: Iterable[Encoded]) -> Iterator[Any]:
        try:
            for events, letters, tally in results:
                rows, tally.rows_read = tally.rows_read, 0
                self.count_rows(rows)
                self.tally.merge(tally)
                if events:
                    yield events
                yield from as_dead_letters(letters)
        except RunStopped as error:
            self.run.stop.request(error)
