"""`ampfill init`."""

from pipeline.commands.command import Arguments, Command
from pipeline.commands.init.draft import draft_mapping
from pipeline.commands.pipeline_command import prepare
from pipeline.config.inputs import input_request
from pipeline.config.options import DEFAULT_OUTPUT, Options
from pipeline.display.terminal import say
from transforms.core.errors import UsageError
from transforms.read.table import open_input
from transforms.runtime import storage


class Init(Command):
    def run(self, arguments: Arguments) -> int:
        runner, options = prepare(self, arguments)[0], Options(**arguments.given)
        request = input_request(options, storage.absolute(DEFAULT_OUTPUT), runner)
        sample = open_input(request).sample()
        if sample is None:
            raise UsageError("The input has no readable row. `ampfill check` on it shows why.")
        say(*draft_mapping(sample))
        return 0
