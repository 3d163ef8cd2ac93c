"""The shape that every stage has in the graph: a main output, dead letters and tallies."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints.decorators import IOTypeHints

from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.events import Delivered, Events, unpacked
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.protocols import Ordering

_DEAD_LETTERS = "dead_letters"
_TALLIES = "tallies"
METRICS_NAMESPACE = "ampfill"


class _EventsCoder(beam.coders.Coder):
    """Encodes `Events`. It also gives their size, which Beam would otherwise encode them for."""

    def encode(self, events: Events) -> bytes:
        return events.packed()

    def decode(self, packed: bytes) -> Events:
        return unpacked(packed)

    def estimate_size(self, events: Events) -> int:
        return events.weight


beam.coders.registry.register_coder(Events, _EventsCoder)


class Outputs(NamedTuple):
    main: beam.PCollection
    dead_letters: beam.PCollection
    tallies: beam.PCollection


class StageTransform(beam.PTransform):
    def default_type_hints(self) -> IOTypeHints:
        """Give no hints, or Beam would log that it cannot read `Outputs` as an element type."""
        return IOTypeHints.empty()


class StageFn(beam.DoFn):
    """A stage's DoFn. It counts into `self.tally`, which is output once with each bundle."""

    gives: Any = Any
    """The type of the stage's main output."""

    def __init__(self, run: RunContext) -> None:
        self.run = run

    def default_type_hints(self) -> IOTypeHints:
        """Give no hints, or --runtime_type_check would hold every output to the main one's type."""
        return IOTypeHints.empty()

    def infer_output_type(self, input_type: Any) -> Any:
        """Beam would search the bytecode of `process` for a type, though `gives` has it."""
        return Any

    def start_bundle(self) -> None:
        self.tally = Tally()
        self.begin()

    def finish_bundle(self) -> Iterator[Any]:
        for output in self.end():
            if isinstance(output, beam.TaggedOutput):
                yield beam.TaggedOutput(output.tag, GlobalWindows.windowed_value(output.value))
            else:
                yield GlobalWindows.windowed_value(output)
        if cause := self.run.stop.known_cause:
            self.tally.stop_cause = (cause.message, cause.exit_code)
        yield beam.TaggedOutput(_TALLIES, GlobalWindows.windowed_value(self.tally))

    def count_rows(self, rows: int) -> None:
        self.tally.rows_read += rows
        self.run.progress.rows_read += rows
        count_metric("rows_read", rows)

    @contextmanager
    def stopping_run(self) -> Iterator[None]:
        """Stop the run on an error that is written for the user, so that it still has a summary."""
        try:
            yield
        except (RunStopped, UsageError) as error:
            self.run.stop.request(RunStopped(str(error)))

    def begin(self) -> None:
        """Prepare for a bundle."""

    def end(self) -> Iterable[Any]:
        """Give the bundle's last outputs."""
        return ()


class BatchFn(StageFn):
    """The stage that takes the events of each batch, and gives those that it has delivered.

    Ordering happens in here, because Beam keeps no order from one DoFn to the next.
    """

    label: str
    gives = Delivered

    def __init__(self, run: RunContext, ordering: Ordering) -> None:
        super().__init__(run)
        self._ordering = ordering

    def process(self, batch: tuple[int, Iterable[Any]]) -> Iterator[Any]:
        partition, chunks = batch
        stop = self.run.stop
        with self.stopping_run():
            for events in self._ordering.arrange(takewhile(lambda _: not stop.requested(), chunks)):
                if stop.requested():
                    return
                if events:
                    yield from self.take(partition, events)

    def take(self, partition: int, events: Events) -> Iterable[Any]:
        raise NotImplementedError


def as_dead_letters(letters: list[DeadLetter]) -> Iterator[beam.TaggedOutput]:
    if letters:
        yield beam.TaggedOutput(_DEAD_LETTERS, letters)


def count_metric(name: str, amount: int) -> None:
    Metrics.counter(METRICS_NAMESPACE, name).inc(amount)


def run_stage(inputs: beam.PCollection, label: str, fn: StageFn, *side_inputs: Any) -> Outputs:
    outputs = outputs_of(inputs | label >> as_step(fn, side_inputs))
    outputs.main.element_type = fn.gives
    return outputs


def as_step(fn: StageFn, side_inputs: Iterable[Any] = (), tags: Iterable[str] = ()) -> Any:
    """Make a stage's ParDo. `tags` name its outputs beyond the three that every stage has."""
    return beam.ParDo(fn, *side_inputs).with_outputs(_DEAD_LETTERS, _TALLIES, *tags, main="main")


def outputs_of(step: beam.pvalue.DoOutputsTuple) -> Outputs:
    return Outputs(step.main, step[_DEAD_LETTERS], step[_TALLIES])
