"""The whole pipeline. Its first phase reads and judges everything, and its second sends."""

from typing import Protocol

import apache_beam as beam

from ampfill.pipeline.job import Job
from ampfill.transforms.batch import AsTheyCome, BatchByDevice, BatchForSorting, InTimeOrder
from ampfill.transforms.bill import CountBill
from ampfill.transforms.events.transform import LetterFilter, MapEvents
from ampfill.transforms.ledger.screening.screen import ScreenEvents
from ampfill.transforms.read.input import ReadInput
from ampfill.transforms.results.transform import AddUp, Attachments, ConcludeFn, StageOutputs
from ampfill.transforms.runtime.protocols import Ordering
from ampfill.transforms.runtime.stage import BatchFn, Outputs, run_stage
from ampfill.transforms.sessions import AddSessions
from ampfill.transforms.verdict.transform import Judge, Release, Released, Survey


class GraphCommand(Protocol):
    def last_stage(self, job: Job, ordering: Ordering) -> BatchFn:
        """What becomes of each batch: `send` posts it, and `check` writes it down."""


def build(
    pipeline: beam.Pipeline, job: Job, command: GraphCommand, attachments: Attachments
) -> beam.PCollection:
    """Wire a job's stages together. The result has the run's folder, once the run has ended."""
    verdict, released = _first_phase(pipeline, job)
    # The verdict lets the events through to one of the two last stages, or to neither.
    batches = released.outputs.main | BatchByDevice(job.ledger.partitions)
    groups = released.to_sort | BatchForSorting(job.spool, job.sorted_partitions)
    last, sorting = (command.last_stage(job, one) for one in (AsTheyCome(), InTimeOrder(job.spool)))
    sent = run_stage(batches, last.label, last)
    sent_in_order = run_stage(groups.main, f"{sorting.label}InOrder", sorting)
    bill = (sent.main, sent_in_order.main) | CountBill(job.spool, job.ledger.partitions)
    stages = [
        StageOutputs("Release", released.outputs),
        StageOutputs("Deliver", sent),
        StageOutputs("DeliverInOrder", sent_in_order),
    ]
    others = verdict.tallies, groups.tallies, *bill
    total = pipeline | "AddUpSending" >> AddUp(job.run, stages, *others)
    return total | "Conclude" >> beam.ParDo(
        ConcludeFn(job.spool, job.facts, job.ledger, attachments)
    )


def build_search(pipeline: beam.Pipeline, job: Job) -> beam.PCollection:
    """Wire together what `find` needs, which is all before the sending. The result is the tally."""
    verdict, released = _first_phase(pipeline, job)
    stages = [StageOutputs("Release", released.outputs)]
    return pipeline | "AddUpSearch" >> AddUp(job.run, stages, verdict.tallies, sought=job.sought)


def _first_phase(pipeline: beam.Pipeline, job: Job) -> tuple[Outputs, Released]:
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
        stages += [
            StageOutputs(f"Read{label}", rows, *of_input),
            StageOutputs(f"Map{label}", events, *of_input),
        ]
        mapped.append(events.main)
    waiting = tuple(mapped) | ScreenEvents(job.ledger, job.spool)
    stages.append(StageOutputs("Screen", waiting))
    if job.sessions.gaps:
        waiting = waiting.main | AddSessions(job.spool, job.sessions)
        stages.append(StageOutputs("Sessions", waiting))
    survey = waiting.main | Survey(job.spool, job.ledger.partitions)
    learnt = pipeline | "AddUpReading" >> AddUp(job.run, stages, survey.tallies, sought=job.sought)
    verdict = learnt | Judge(job.run, job.verdict, job.ledger)
    return verdict, waiting.main | Release(job.spool, verdict.main, survey.links)
