"""A PCollection as a run's input."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from transforms.core.errors import UsageError
from transforms.core.records import Origin
from transforms.core.rows import RowSet
from transforms.core.tally import Tally
from transforms.read.elements.packing import SAMPLES, PackFn, Sample, merged, rows_in
from transforms.read.formats.file_part import FilePart, ReadSettings
from transforms.read.input import InputRequest
from transforms.runtime.context import RunContext
from transforms.runtime.stage import (
    Outputs,
    StageFn,
    StageTransform,
    as_step,
    outputs_of,
    run_stage,
)
from transforms.runtime.storage import Entry

SCHEME = "beam://"


@dataclass(frozen=True)
class ElementsInput:
    rows: beam.PCollection
    address: str
    review: Callable[[RowSet], object] | None
    is_guarded_at_launch = True

    def entries(self, tally: Tally) -> list[Entry]:
        """With no version, it never counts as finished."""
        return [Entry(self.address, 0, "")]

    def sample(self) -> None:
        """There are no rows until the pipeline runs, so the mapping is reviewed there."""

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
    """Rows are mapped beside the review. The verdict waits for its tally."""

    def __init__(self, run: RunContext, source: ElementsInput) -> None:
        super().__init__()
        self._run = run
        self._source = source

    def expand(self, entries: beam.PCollection) -> Outputs:
        rows, address = self._source.rows, self._source.address
        if not rows.windowing.is_default():
            rows |= beam.WindowInto(GlobalWindows())
        packed = rows | "Pack" >> as_step(PackFn(self._run, address), tags=[SAMPLES])
        sample = beam.pvalue.AsSingleton(packed[SAMPLES] | "Sample" >> beam.CombineGlobally(merged))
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

    def process(self, entries: list[Entry], sample: Sample) -> None:
        part = FilePart(self._address, ReadSettings())
        found: Iterator[Any] = rows_in(part, b"\n".join(sample.lines), sample.columns, 0)
        rows = [row for item in found if isinstance(item, RowSet) for row in item.rows]
        if rows and self._review:
            origin, positions = Origin(self._address), range(len(rows))
            try:
                self._review(RowSet.of(origin, rows, positions, sample.columns, sample.has_schema))
            except UsageError as error:
                self.run.stop.request(error)
