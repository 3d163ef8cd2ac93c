"""`ampfill send` and `ampfill check`, which run the same graph with different last stages."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import ClassVar

from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.config.config_file import Configured, configured
from ampfill.pipeline.config.mapping_files import mapping_source
from ampfill.pipeline.config.options import Options
from ampfill.pipeline.config.runner import Runner, choose_runner, require_credentials
from ampfill.pipeline.config.settings import read_settings
from ampfill.pipeline.display.advice import Invocation
from ampfill.pipeline.display.closing import closing_lines
from ampfill.pipeline.display.terminal import complain, say
from ampfill.pipeline.job import Job, RunInput, RunRequest, about_input, plan_job
from ampfill.pipeline.runners.failures import reporting_failure
from ampfill.pipeline.runners.launch import PipelineFailed, TerminalFrontend, launch
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.deliver.settings import PasswordSource
from ampfill.transforms.deliver.transform import PostFn
from ampfill.transforms.read.memory import MemoryTable
from ampfill.transforms.results.transform import RecordFn
from ampfill.transforms.runtime.protocols import Ordering
from ampfill.transforms.runtime.stage import BatchFn


class PipelineCommand(Command):
    sends: ClassVar[bool]

    @abstractmethod
    def last_stage(self, job: Job, ordering: Ordering) -> BatchFn: ...

    def request(self, settings: Configured) -> RunRequest:
        return request_of(settings)

    def plan(
        self,
        arguments: Arguments,
        *,
        is_from_python: bool = False,
        table: MemoryTable | None = None,
    ) -> tuple[Job, Runner]:
        runner, settings = prepare(self, arguments)
        if self.sends:
            runner.refuse_false_rehearsal()
        wanted = replace(self.request(settings), is_from_python=is_from_python)
        if table:
            inputs = wanted.inputs.items()
            opened = {
                n: replace(one, opener=table.open, address=table.address) for n, one in inputs
            }
            wanted = replace(wanted, inputs=opened)
        return plan_job(self.usage.name, wanted, runner, sends=self.sends), runner

    def run(self, arguments: Arguments, *, is_demo: bool = False) -> int:
        name, beam_arguments = self.usage.name, [] if arguments.is_template else arguments.others
        try:
            with reporting_failure(name, arguments.flags):
                job, runner = self.plan(arguments)
                if is_demo:  # Its dead letters are on purpose, and no cause for an alert.
                    job = replace(job, notify_url=PasswordSource(variables=()))
                invocation = Invocation(name, arguments.flags, beam_arguments, job.run.folder)
                summary = launch(job, self, runner, invocation, TerminalFrontend())
        except PipelineFailed as error:
            if arguments.flags.get("verbose") and error.__cause__:
                raise error.__cause__ from error.__cause__.__cause__
            raise
        if summary is None:
            say(f"The job is built. Its results will be in {job.run.folder}")
            return 0
        if summary.stop_reason:
            complain(summary.stop_reason)
        if summary.questions or summary.exit_code != UsageError.exit_code:
            say(*closing_lines(summary, invocation, with_next_step=not is_demo))
        return summary.exit_code


def request_of(settings: Configured) -> RunRequest:
    inputs = {}
    for name, flags in settings.inputs.items():
        with about_input(name):
            options = Options(**flags)
            mapping = mapping_source(options.mapping)
            inputs[name] = RunInput(options, mapping, read_settings(options, mapping))
    return RunRequest(Options(**settings.flags), inputs)


def prepare(command: Command, arguments: Arguments) -> tuple[Runner, Configured]:
    """Choose the runner and then read the config file, which may be in a bucket."""
    choose = partial(choose_runner, command.usage, is_template=arguments.is_template)
    runner = choose(arguments.others)
    require_credentials({"config": arguments.flags.get("config")})
    settings = configured(command.usage, arguments.flags)
    if settings.beam_arguments:
        runner = choose([*settings.beam_arguments, *arguments.others])
    for flags in settings.inputs.values():
        require_credentials(flags)
    return runner, settings


class Send(PipelineCommand):
    sends = True

    def last_stage(self, job: Job, ordering: Ordering) -> PostFn:
        return PostFn(job.run, ordering, job.ledger, job.delivery)


class Check(PipelineCommand):
    sends = False

    def last_stage(self, job: Job, ordering: Ordering) -> RecordFn:
        return RecordFn(job.run, ordering)
