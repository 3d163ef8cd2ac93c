"""The whole pipeline."""

from typing import Protocol

import apache_beam as beam

from pipeline.job import Job
from transforms.batch.transform import BatchByDevice
from transforms.events.transform import MapEvents
from transforms.outcomes.transform import Attachments, Conclude
from transforms.read.input import ReadInput
from transforms.runtime.stage import BatchFn, run_stage


class GraphCommand(Protocol):
    def last_stage(self, job: Job) -> BatchFn:
        """What becomes of each batch: `send` posts it, and `check` writes it down."""


def build(
    pipeline: beam.Pipeline, job: Job, command: GraphCommand, attachments: Attachments
) -> None:
    rows = pipeline | ReadInput(job.run, job.source, job.ledger)
    events = rows.main | MapEvents(job.run, job.events, job.processes)
    batches = events.main | BatchByDevice(job.run, job.batching)
    last = command.last_stage(job)
    ends = run_stage(batches, last.label, last)

    stages = {"Read": rows, "Map": events, "Deliver": ends}
    pipeline | Conclude(job.run, job.facts, stages, job.ledger, attachments)
