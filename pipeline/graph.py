"""The whole pipeline. It is the same on a laptop and on Dataflow."""

import apache_beam as beam

from pipeline.job import Job
from transforms.batch.ordering import as_they_come, in_time_order
from transforms.batch.transform import BatchByDevice
from transforms.deliver.transform import PostFn
from transforms.events.transform import MapEvents
from transforms.outcomes.transform import Attachments, Conclude, RecordFn
from transforms.read.files.input import FileInput
from transforms.read.files.transform import ReadFiles
from transforms.read.sql.bigquery import ReadBigQuery
from transforms.runtime.stage import Intake, run_stage


def build(pipeline: beam.Pipeline, job: Job, attachments: Attachments) -> None:
    run_dir, ledger, ordered = job.facts.run_dir, job.ledger, job.events.ordered

    if isinstance(job.source, FileInput):
        rows = pipeline | ReadFiles(run_dir, job.source, ledger.open)
    else:
        rows = pipeline | ReadBigQuery(run_dir, job.source, ledger.open)

    events = rows.main | MapEvents(run_dir, job.events, job.processes)
    batches = events.main | BatchByDevice(run_dir, ordered, job.is_in_process)

    intake = Intake(in_time_order if ordered else as_they_come, ledger.unsent)
    if job.facts.command == "check":
        ends = run_stage(batches, "Record", RecordFn(run_dir, intake))
    else:
        ends = run_stage(batches, "Post", PostFn(run_dir, intake, job.delivery, ledger.journal))

    stages = {"Read": rows, "Map": events, "Deliver": ends}
    pipeline | Conclude(job.facts, stages, ledger.close, attachments)
