"""`ampfill check`."""

from pipeline.commands.pipeline_command import PipelineCommand
from pipeline.job import Job
from transforms.outcomes.transform import RecordFn


class Check(PipelineCommand):
    sends = False

    def last_stage(self, job: Job) -> RecordFn:
        return RecordFn(job.run, job.batching.ordering)
