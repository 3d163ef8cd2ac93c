"""The batching stage."""

from collections.abc import Iterator

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from transforms.batch.chunks import CHUNKS_PER_BATCH, Chunker, Keyed
from transforms.batch.spilled import shelve
from transforms.core.chunk import Chunk, PackedEvents


class BatchByDevice(beam.PTransform):
    """Pieces to (partition, chunks). A device's events all have one partition."""

    def __init__(self, run_dir: str, ordered: bool, is_in_process: bool) -> None:
        super().__init__()
        self._run_dir = run_dir
        self._ordered = ordered
        self._is_in_process = is_in_process

    def expand(self, pieces: beam.PCollection) -> beam.PCollection:
        key = beam.ParDo(_KeyFn()).with_output_types(tuple[int, Chunk])
        chunks = pieces | "KeyByDevice" >> key
        if not self._ordered:
            return chunks | beam.GroupIntoBatches(CHUNKS_PER_BATCH)
        if self._is_in_process:
            chunks |= "Shelve" >> beam.Map(shelve, self._run_dir)
        # GroupIntoBatches promises no order, so sorting needs each partition whole.
        return chunks | beam.GroupByKey()


class _KeyFn(beam.DoFn):
    def start_bundle(self) -> None:
        self._chunker = Chunker()

    def process(self, pieces: list[PackedEvents]) -> Iterator[Keyed]:
        yield from self._chunker.add(pieces)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from map(GlobalWindows.windowed_value, self._chunker.finish())
