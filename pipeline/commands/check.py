"""`ampfill check`."""

from pipeline.commands.pipeline_command import PipelineCommand
from pipeline.job import Job
from transforms.outcomes.transform import RecordFn
from transforms.runtime.roles import Ordering


class Check(PipelineCommand):
    sends = False

    def last_stage(self, job: Job, ordering: Ordering) -> RecordFn:
        return RecordFn(job.run, ordering)
