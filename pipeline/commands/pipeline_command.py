"""What the commands that run the graph have in common."""

from abc import abstractmethod
from typing import Any, ClassVar

from pipeline.commands.command import Arguments, Command
from pipeline.config.inputs import mapping_source, read_settings
from pipeline.config.options import Options
from pipeline.config.runner import Runner, choose_runner, require_credentials
from pipeline.display.advice import Invocation
from pipeline.display.closing import closing_lines
from pipeline.display.terminal import complain, say
from pipeline.job import Job, Order, plan_job
from pipeline.runners.launch import launch
from transforms.core.errors import UsageError
from transforms.runtime.stage import BatchFn

_PATH_FLAGS = ("output", "mapping", "api_key_file", "query")


class PipelineCommand(Command):
    sends: ClassVar[bool]

    @abstractmethod
    def last_stage(self, job: Job) -> BatchFn: ...

    def order(self, given: dict[str, Any]) -> Order:
        options = Options(**given)
        return Order(options, mapping_source(options.mapping), read_settings(options))

    def run(self, arguments: Arguments, *, with_next_step: bool = True) -> int:
        runner = runner_for(self, arguments)
        if self.sends:
            runner.refuse_false_rehearsal()
        job = plan_job(self.usage.name, self.order(arguments.given), runner, sends=self.sends)
        beam_arguments = [] if arguments.is_template else arguments.others
        invocation = Invocation(self.usage.name, arguments.given, beam_arguments, job.run.folder)
        summary = launch(job, self, runner, invocation)
        if summary is None:
            say(f"The job is built. Its results will be in {job.run.folder}")
            return 0
        if summary.stop_reason:
            complain(summary.stop_reason)
        if summary.exit_code != UsageError.exit_code:
            say(*closing_lines(summary, invocation, with_next_step))
        return summary.exit_code


def runner_for(command: Command, arguments: Arguments) -> Runner:
    given = arguments.given
    runner = choose_runner(
        command.usage,
        arguments.others,
        is_template=arguments.is_template,
        verbose=bool(given.get("verbose")),
    )
    require_credentials([*given.get("input", ()), *map(given.get, _PATH_FLAGS)])
    return runner
