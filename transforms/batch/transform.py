"""The batching stage."""

from collections.abc import Iterator
from dataclasses import dataclass

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from transforms.batch.chunks import CHUNKS_PER_BATCH, Chunker, Keyed
from transforms.batch.ordering import AsTheyCome, InTimeOrder
from transforms.batch.spilled import spill_chunk
from transforms.core.chunk import Chunk, PackedEvents
from transforms.runtime.context import RunContext
from transforms.runtime.roles import Ordering


@dataclass(frozen=True, kw_only=True)
class Batching:
    is_ordered: bool
    is_in_process: bool

    @property
    def ordering(self) -> Ordering:
        return InTimeOrder() if self.is_ordered else AsTheyCome()


class BatchByDevice(beam.PTransform):
    """Packed events to (partition, chunks). A device's events all have one partition."""

    def __init__(self, run: RunContext, batching: Batching) -> None:
        super().__init__()
        self._run = run
        self._batching = batching

    def expand(self, packed: beam.PCollection) -> beam.PCollection:
        key = beam.ParDo(_KeyFn()).with_output_types(tuple[int, Chunk])
        chunks = packed | "KeyByDevice" >> key
        if not self._batching.is_ordered:
            return chunks | beam.GroupIntoBatches(CHUNKS_PER_BATCH)
        if self._batching.is_in_process:
            chunks |= "Spill" >> beam.Map(spill_chunk, self._run)
        # GroupIntoBatches promises no order, so sorting needs each partition whole.
        return chunks | beam.GroupByKey()


class _KeyFn(beam.DoFn):
    def start_bundle(self) -> None:
        self._chunker = Chunker()

    def process(self, pieces: list[PackedEvents]) -> Iterator[Keyed]:
        yield from self._chunker.add(pieces)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from map(GlobalWindows.windowed_value, self._chunker.finish())
