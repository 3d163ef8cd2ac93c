"""The whole pipeline. Its first phase reads and judges everything, and its second sends."""

from typing import Protocol

import apache_beam as beam

from pipeline.job import Job
from transforms.batch.ordering import AsTheyCome, InTimeOrder
from transforms.batch.transform import BatchByDevice, BatchForSorting
from transforms.events.transform import LetterFilter, MapEvents
from transforms.ledger.screening.transform import ScreenEvents
from transforms.outcomes.transform import AddUp, Attachments, ConcludeFn, Stage
from transforms.read.input import ReadInput
from transforms.runtime.roles import Ordering
from transforms.runtime.stage import BatchFn, run_stage
from transforms.verdict.transform import Judge, Release, Survey


class GraphCommand(Protocol):
    def last_stage(self, job: Job, ordering: Ordering) -> BatchFn:
        """What becomes of each batch: `send` posts it, and `check` writes it down."""


def build(
    pipeline: beam.Pipeline, job: Job, command: GraphCommand, attachments: Attachments
) -> beam.PCollection:
    """Gives the run's folder, once the run has ended."""
    stages, mapped = [], []
    for part in job.inputs:
        label = part.name and f"[{part.name}]"
        rows = pipeline | f"ReadInput{label}" >> ReadInput(
            job.run, part.source, part.history, job.key_check
        )
        events = rows.main | f"MapEvents{label}" >> MapEvents(
            job.run, part.events, job.ledger, job.processes
        )
        of_input = part.name, LetterFilter(job.ledger, part.id_templates)
        stages += [Stage(f"Read{label}", rows, *of_input), Stage(f"Map{label}", events, *of_input)]
        mapped.append(events.main)
    waiting = tuple(mapped) | ScreenEvents(job.ledger, job.spool)
    survey = waiting.main | Survey(job.spool, job.ledger.partitions)
    stages.append(Stage("Screen", waiting))
    learnt = pipeline | "AddUpReading" >> AddUp(job.run, stages, survey.tallies)
    verdict = learnt | Judge(job.run, job.verdict, job.ledger)

    # The verdict lets the events through to one of the two last stages, or to neither.
    released = waiting.main | Release(job.spool, verdict.main, survey.links)
    batches = released.outputs.main | BatchByDevice(job.ledger.partitions)
    groups = released.to_sort | BatchForSorting(job.spool, job.sorted_partitions)
    last, sorting = (command.last_stage(job, one) for one in (AsTheyCome(), InTimeOrder(job.spool)))
    stages = [
        Stage("Release", released.outputs),
        Stage("Deliver", run_stage(batches, last.label, last)),
        Stage("DeliverInOrder", run_stage(groups.main, f"{sorting.label}InOrder", sorting)),
    ]
    total = pipeline | "AddUpSending" >> AddUp(job.run, stages, verdict.tallies, groups.tallies)
    return total | "Conclude" >> beam.ParDo(
        ConcludeFn(job.spool, job.facts, job.ledger, attachments)
    )
