"""The mapping stage."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam

from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.rows import RowSet, Unparsed
from ampfill.transforms.events.encoder import Encoded
from ampfill.transforms.events.people.mentions import without_theirs
from ampfill.transforms.events.searching import new_worker
from ampfill.transforms.events.settings import EventSettings
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.protocols import SuppressionList
from ampfill.transforms.runtime.stage import (
    Outputs,
    StageFn,
    StageTransform,
    as_dead_letters,
    run_stage,
)
from ampfill.transforms.runtime.worker_pool import WorkerPool

_ROWS_BEFORE_PROCESSES = 20_000
_BYTES_FOR_PROCESSES = 20_000_000
_IF_A_PROCESS_DIES = (
    "A mapping process ended unexpectedly. If it ran out of memory, or the mapping cannot run in "
    "one, pass --processes 0."
)


class MapEvents(StageTransform):
    """Turns rows into valid, encoded events."""

    def __init__(
        self, run: RunContext, settings: EventSettings, book: SuppressionList, processes: int
    ) -> None:
        super().__init__()
        self._fn = _MapFn(run, settings, book, processes)

    def expand(self, rows: beam.PCollection) -> Outputs:
        return run_stage(rows, "MapAndValidate", self._fn)


@dataclass(frozen=True)
class LetterFilter:
    """Keeps suppressed people's rows out of one input's dead letters."""

    book: SuppressionList
    id_templates: frozenset[str]

    def __call__(self, letters: list[DeadLetter]) -> list[DeadLetter]:
        if not (suppressed := self.book.suppressed()):
            return letters
        return list(filter(None, without_theirs(letters, suppressed, self.id_templates)))


class _MapFn(StageFn):
    gives = Events

    def __init__(
        self, run: RunContext, settings: EventSettings, book: SuppressionList, processes: int
    ) -> None:
        super().__init__(run)
        self._settings = settings
        self._book = book
        self._process_count = processes
        self._pool: WorkerPool | None = None
        self._pending: deque[Future[Encoded]] = deque()
        self._encode: Callable[[RowSet | Unparsed], Encoded] | None = None

    def process(self, rows: RowSet | Unparsed) -> Iterator[Any]:
        return self._outputs(self._encoded(rows))

    def _encoded(self, rows: RowSet | Unparsed) -> Iterator[Encoded]:
        suppressed = self._book.suppressed()
        # A small input is done before other processes could start.
        is_large = self.tally.rows_read >= _ROWS_BEFORE_PROCESSES
        is_large |= self.run.progress.bytes_planned >= _BYTES_FOR_PROCESSES
        if is_large and self._process_count and self._pool is None:
            make = partial(new_worker, self._settings, suppressed)
            self._pool = WorkerPool(make, self._process_count, _IF_A_PROCESS_DIES)
        if self._pool:
            self._pending.append(self._pool.ask(rows))
            yield from self._answered(most_pending=self._pool.size + 1)
        else:
            self._encode = self._encode or new_worker(self._settings, suppressed)
            yield self._encode(rows)

    def _answered(self, most_pending: int) -> Iterator[Encoded]:
        """Yield the helpers' results in the order of their rows, waiting if too many are out."""
        while self._pending and (self._pending[0].done() or len(self._pending) > most_pending):
            yield self._pending.popleft().result()

    def end(self) -> Iterator[Any]:
        yield from self._outputs(self._answered(most_pending=0))
        self.teardown()

    def teardown(self) -> None:
        if self._pool:
            self._pool.close()
        self._pool, self._pending = None, deque()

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
