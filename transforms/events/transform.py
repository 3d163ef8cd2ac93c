"""The mapping stage."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from transforms.core.errors import RunStopped
from transforms.core.records import RowSet, Unparsed
from transforms.events.encoder import Encoded, Encoder
from transforms.events.processes import MappingProcesses
from transforms.events.settings import EventSettings
from transforms.runtime.progress import live
from transforms.runtime.stage import Outputs, StageFn, StageTransform, dead, run_stage
from transforms.runtime.stop import stop_signal

_ROWS_BEFORE_HELPERS = 20_000


class MapEvents(StageTransform):
    """Rows to packed pieces of valid, encoded events."""

    def __init__(self, run_dir: str, settings: EventSettings, processes: int) -> None:
        super().__init__()
        self._fn = _MapFn(run_dir, settings, processes)

    def expand(self, rows: beam.PCollection) -> Outputs:
        return run_stage(rows, "MapAndValidate", self._fn)


class _MapFn(StageFn):
    def __init__(self, run_dir: str, settings: EventSettings, processes: int) -> None:
        super().__init__(run_dir)
        self._settings = settings
        self._processes = processes
        self._helpers: MappingProcesses | None = None

    def setup(self) -> None:
        self._encoder = Encoder(self._settings)

    def process(self, rows: RowSet | Unparsed) -> Iterator[Any]:
        # A small input is done before helpers could start.
        is_large = self.tally.counts["rows_read"] >= _ROWS_BEFORE_HELPERS
        if is_large and self._processes and self._helpers is None:
            self._helpers = MappingProcesses(self._settings, self._processes)
        helpers = self._helpers
        yield from self._outputs(helpers.submit(rows) if helpers else [self._encoder.encode(rows)])

    def end(self) -> Iterator[Any]:
        if self._helpers:
            yield from self._outputs(self._helpers.drain())
        self.teardown()

    def teardown(self) -> None:
        if self._helpers:
            self._helpers.close()
            self._helpers = None

    def _outputs(self, results: Iterable[Encoded]) -> Iterator[Any]:
        try:
            for pieces, letters, tally in results:
                self.count_rows(tally.counts.pop("rows_read", 0))
                self.tally.merge(tally)
                live(self.run_dir).events_mapped += sum(piece.length for piece in pieces)
                if pieces:
                    yield pieces
                yield from dead(letters)
        except RunStopped as error:
            stop_signal(self.run_dir).request(error)
