"""The mapping stage."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from transforms.core.errors import RunStopped
from transforms.core.records import RowSet, Unparsed
from transforms.events.encoder import Encoded, Encoder
from transforms.events.processes import MappingProcesses
from transforms.events.settings import EventSettings
from transforms.runtime.context import RunContext
from transforms.runtime.stage import Outputs, StageFn, StageTransform, as_dead_letters, run_stage

_ROWS_BEFORE_PROCESSES = 20_000


class MapEvents(StageTransform):
    """Rows to valid events, encoded and packed."""

    def __init__(self, run: RunContext, settings: EventSettings, processes: int) -> None:
        super().__init__()
        self._fn = _MapFn(run, settings, processes)

    def expand(self, rows: beam.PCollection) -> Outputs:
        return run_stage(rows, "MapAndValidate", self._fn)


class _MapFn(StageFn):
    def __init__(self, run: RunContext, settings: EventSettings, processes: int) -> None:
        super().__init__(run)
        self._settings = settings
        self._process_count = processes
        self._processes: MappingProcesses | None = None

    def setup(self) -> None:
        self._encoder = Encoder(self._settings)

    def process(self, rows: RowSet | Unparsed) -> Iterator[Any]:
        # A small input is done before other processes could start.
        is_large = self.tally.rows_read >= _ROWS_BEFORE_PROCESSES
        if is_large and self._process_count and self._processes is None:
            self._processes = MappingProcesses(self._settings, self._process_count)
        processes = self._processes
        yield from self._outputs(
            processes.submit(rows) if processes else [self._encoder.encode(rows)]
        )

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
            for pieces, letters, tally in results:
                rows, tally.rows_read = tally.rows_read, 0
                self.count_rows(rows)
                self.tally.merge(tally)
                self.run.progress.events_mapped += sum(piece.length for piece in pieces)
                if pieces:
                    yield pieces
                yield from as_dead_letters(letters)
        except RunStopped as error:
            self.run.stop.request(error)
