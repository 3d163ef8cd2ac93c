"""The shape that every stage has in the graph: a main output, dead letters and tallies."""

from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints.decorators import IOTypeHints

from transforms.core.chunk import Chunk
from transforms.core.errors import RunStopped, UsageError
from transforms.core.records import DeadLetter, Event
from transforms.core.tally import Tally
from transforms.runtime.progress import live
from transforms.runtime.stop import stop_signal

_DEAD_LETTERS = "dead_letters"
_TALLIES = "tallies"
METRICS_NAMESPACE = "ampfill"


class Outputs(NamedTuple):
    main: beam.PCollection
    dead_letters: beam.PCollection
    tallies: beam.PCollection


class StageTransform(beam.PTransform):
    def default_type_hints(self) -> IOTypeHints:
        """Beam would try to read `Outputs` as an element type, and log that it cannot."""
        return IOTypeHints.empty()


class StageFn(beam.DoFn):
    """Counts into `self.tally`, which is output with the bundle and so never counted twice."""

    def __init__(self, run_dir: str) -> None:
        self.run_dir = run_dir

    def start_bundle(self) -> None:
        self.tally = Tally()
        self.begin()

    def finish_bundle(self) -> Iterator[Any]:
        for output in self.end():
            if isinstance(output, beam.TaggedOutput):
                yield beam.TaggedOutput(output.tag, GlobalWindows.windowed_value(output.value))
            else:
                yield GlobalWindows.windowed_value(output)
        yield beam.TaggedOutput(_TALLIES, GlobalWindows.windowed_value(self.tally))

    def count_rows(self, rows: int) -> None:
        self.tally.counts["rows_read"] += rows
        live(self.run_dir).rows_read += rows
        count_metric("rows_read", rows)

    def begin(self) -> None:
        """Prepare for a bundle."""

    def end(self) -> Iterable[Any]:
        """The bundle's last outputs."""
        return ()


class Intake(NamedTuple):
    """What happens to a batch before it is sent.

    These run inside the receiving DoFn, because Beam keeps no order from one DoFn to the next.
    """

    arrange: Callable[[Iterable[Chunk]], Iterable[list[Event]]]
    unsent: Callable[[int, list[Event]], list[Event]]


class BatchFn(StageFn):
    """Takes the events of each batch that no earlier run delivered."""

    def __init__(self, run_dir: str, intake: Intake) -> None:
        super().__init__(run_dir)
        self._intake = intake

    def process(self, batch: tuple[int, Iterable[Chunk]]) -> Iterator[Any]:
        partition, chunks = batch
        stop = stop_signal(self.run_dir)
        try:
            for events in self._intake.arrange(takewhile(lambda _: not stop.requested(), chunks)):
                if stop.requested():
                    return
                unsent = self._intake.unsent(partition, events)
                self.tally.counts["already_sent"] += len(events) - len(unsent)
                live(self.run_dir).already_sent += len(events) - len(unsent)
                if unsent:
                    yield from self.take(partition, unsent)
        except (RunStopped, UsageError) as error:
            stop.request(RunStopped(str(error)))

    def take(self, partition: int, events: list[Event]) -> Iterable[Any]:
        raise NotImplementedError


def dead(letters: list[DeadLetter]) -> Iterator[beam.TaggedOutput]:
    if letters:
        yield beam.TaggedOutput(_DEAD_LETTERS, letters)


def count_metric(name: str, amount: int) -> None:
    Metrics.counter(METRICS_NAMESPACE, name).inc(amount)


def run_stage(inputs: beam.PCollection, label: str, fn: StageFn, *side_inputs: Any) -> Outputs:
    step = beam.ParDo(fn, *side_inputs).with_outputs(_DEAD_LETTERS, _TALLIES, main="main")
    tagged = inputs | label >> step
    return Outputs(tagged.main, tagged[_DEAD_LETTERS], tagged[_TALLIES])
