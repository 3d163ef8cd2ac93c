"""`ampfill send`."""

from pipeline.commands.pipeline_command import PipelineCommand
from pipeline.job import Job
from transforms.deliver.transform import PostFn
from transforms.runtime.roles import Ordering


class Send(PipelineCommand):
    sends = True

    def last_stage(self, job: Job, ordering: Ordering) -> PostFn:
        return PostFn(job.run, ordering, job.ledger, job.delivery)
