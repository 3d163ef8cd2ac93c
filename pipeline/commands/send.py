"""`ampfill send`."""

from pipeline.commands.pipeline_command import PipelineCommand
from pipeline.job import Job
from transforms.deliver.transform import PostFn


class Send(PipelineCommand):
    sends = True

    def last_stage(self, job: Job) -> PostFn:
        return PostFn(job.run, job.batching.ordering, job.ledger, job.delivery)
