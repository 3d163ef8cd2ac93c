"""What an input is: its record in the ledger, a first look at it, and its PTransform."""

from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.read.formats.file_part import ReadSettings
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.protocols import InputHistory, KeyLoader
from ampfill.transforms.runtime.spool import Spool
from ampfill.transforms.runtime.stage import Outputs, StageFn, StageTransform, run_stage
from ampfill.transforms.runtime.storage import Entry

ReadTime = Callable[[Any], int | None]
"""Reads a value as epoch seconds, or as None if it has two meanings. Raises ValueError."""


class Input(Protocol):
    @property
    def is_guarded_at_launch(self) -> bool:
        """Whether the guards must run before the job, as costly work would begin beside them."""

    def entries(self, tally: Tally) -> list[Entry]:
        """List what the ledger records of the input: its files, or a table.

        This runs on a worker.
        """

    def sample(self) -> RowSet | None:
        """Read its first rows, or only its columns. Raises UsageError if it cannot be read."""

    def scan(self) -> Generator[RowSet, None, None]:
        """Read its rows here and now, for as long as they are wanted. Some inputs give none."""

    def estimated_rows(self) -> int | None:
        """Estimate all rows, whatever the limit.

        None if that would cost as much as reading them.
        """

    def reader(self, run: RunContext) -> StageTransform:
        """Return the transform that takes one list of the entries to read, and gives their rows."""


@dataclass(frozen=True, kw_only=True)
class InputRequest:
    """What the user asked to read. Each kind of input takes what applies to it."""

    paths: tuple[str, ...]
    beam_options: PipelineOptions
    query: str | None = None
    database: str | None = None
    password: KeyLoader | None = None
    settings: ReadSettings = ReadSettings()
    limit: int | None = None
    cursor_column: str | None = None
    lookback: str | None = None
    own_paths: tuple[str, ...] = ()
    """The run's output, mapping and key, which are never data."""
    range_bytes: int | None = None
    needs_positions: bool = False
    """Whether the mapping tells rows apart by their line or row number."""
    review: Callable[[RowSet], object] | None = None
    """Checks the mapping against a sample, for an input that has none before the pipeline runs."""
    replaced_tables: Callable[[Collection[str]], set[str]] | None = None
    """Picks, by their names, the files or tables that need no reading, as others replace them."""
    read_time: ReadTime | None = None
    history: InputHistory | None = None
    spool: Spool | None = None
    now: float = 0

    def check_for_table(self) -> None:
        if self.lookback and not self.cursor_column:
            raise UsageError("--lookback needs --cursor_column.")
        if self.settings.nulls:
            raise UsageError("--null is for files. In a query, write NULLIF(column, 'WORD').")


class ReadInput(StageTransform):
    """Passes an input's entries by the ledger, on one worker, and reads those that are new."""

    def __init__(
        self,
        run: RunContext,
        source: Input,
        history: InputHistory,
        before_reading: Callable[[], None] | None,
    ) -> None:
        super().__init__()
        self._run = run
        self._source = source
        self._open = _OpenFn(run, source, history, before_reading)

    def expand(self, begin: beam.pvalue.PBegin) -> Outputs:
        opened = run_stage(begin | "Start" >> beam.Create([None]), "OpenLedger", self._open)
        read: Outputs = opened.main | self._source.reader(self._run)
        return read._replace(tallies=(opened.tallies, read.tallies) | beam.Flatten())


class _OpenFn(StageFn):
    def __init__(
        self,
        run: RunContext,
        source: Input,
        history: InputHistory,
        before_reading: Callable[[], None] | None,
    ) -> None:
        super().__init__(run)
        self._source = source
        self._history = history
        self._before_reading = before_reading

    def process(self, _: None) -> Iterator[list[Entry]]:
        try:
            self.run.refuse_if_ended()
            entries = self._history.open(self._source.entries(self.tally), self.tally)
            if entries and self._before_reading:
                self._before_reading()
        except (UsageError, RunStopped) as error:
            self.run.stop.request(error)
            return
        self.run.progress.bytes_planned += sum(entry.size for entry in entries)
        yield entries
