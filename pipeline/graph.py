"""The whole pipeline."""

from typing import Protocol

import apache_beam as beam

from pipeline.job import Job
from transforms.batch.transform import BatchByDevice
from transforms.events.transform import LetterFilter, MapEvents
from transforms.ledger.screening.transform import ScreenEvents
from transforms.outcomes.transform import Attachments, Conclude, Stage
from transforms.read.input import ReadInput
from transforms.runtime.stage import BatchFn, run_stage


class GraphCommand(Protocol):
    def last_stage(self, job: Job) -> BatchFn:
        """What becomes of each batch: `send` posts it, and `check` writes it down."""


def build(
    pipeline: beam.Pipeline, job: Job, command: GraphCommand, attachments: Attachments
) -> beam.PCollection:
    """Gives the run's folder, once the run has ended."""
    stages, mapped, reviews = [], [], []
    for part in job.inputs:
        label = part.name and f"[{part.name}]"
        rows = pipeline | f"ReadInput{label}" >> ReadInput(
            job.run, part.source, part.history, job.key_check
        )
        events = rows.main | f"MapEvents{label}" >> MapEvents(
            job.run, part.new_encoder, job.ledger, job.processes
        )
        of_input = part.name, LetterFilter(job.ledger, part.id_templates)
        stages += [Stage(f"Read{label}", rows, *of_input), Stage(f"Map{label}", events, *of_input)]
        mapped.append(events.main)
        reviews += [rows.tallies] if part.is_reviewed_in_graph else []
    new = tuple(mapped) | ScreenEvents(
        job.ledger,
        after=reviews,
        is_one_bundle=job.is_one_bundle,
        is_in_process=job.batching.is_in_process,
    )
    batches = new.main | BatchByDevice(job.run, job.batching)
    last = command.last_stage(job)
    stages += [Stage("Screen", new), Stage("Deliver", run_stage(batches, last.label, last))]
    return pipeline | Conclude(job.run, job.facts, stages, job.ledger, attachments)
