"""`ampfill demo`."""

import tempfile
from pathlib import Path

from ampfill.pipeline.commands.registry import COMMANDS, Arguments, Command
from ampfill.pipeline.commands.sandbox import holdings
from ampfill.pipeline.commands.send import Send
from ampfill.pipeline.config.flags import refuse_unknown
from ampfill.pipeline.config.options import DEFAULT_OUTPUT
from ampfill.pipeline.display.terminal import say
from ampfill.pipeline.sandbox.server import Sandbox, serving
from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.transforms.results.summary import EXIT_DEAD_LETTERS

DEMO_EXPORT = Path(__file__).with_name("example") / "events.jsonl"


class Demo(Command):
    def run(self, arguments: Arguments) -> int:
        refuse_unknown(arguments.others, self.usage)
        sandbox = Sandbox(SandboxSettings(port=0))
        say("Sending example events, a few of them bad, and users to a sandbox on this machine.")
        with serving(sandbox) as url, tempfile.TemporaryDirectory(prefix="ampfill-") as scratch:
            # In a file, so that the caller's own key is neither used nor replaced.
            key_file = Path(scratch, "demo.key")
            key_file.write_text("demo-key")
            flags = {
                "config": str(DEMO_EXPORT.with_name("ampfill.yaml")),
                "output": f"{DEFAULT_OUTPUT}/demo",
                **arguments.flags,
                "endpoint": f"{url}/batch",
                "api_key_file": str(key_file),
                # Each demo has a new, empty sandbox, of which earlier receipts know nothing.
                "resend": True,
            }
            exit_code = Send(COMMANDS["send"]).run(Arguments(flags), is_demo=True)
        say("", holdings(sandbox), "Next, try your own export: ampfill check --input PATH")
        return 0 if exit_code == EXIT_DEAD_LETTERS else exit_code
