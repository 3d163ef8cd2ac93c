"""`ampfill sandbox`."""

import contextlib
import os
import signal
import time

from ampfill.pipeline.commands.registry import Arguments, Command
from ampfill.pipeline.config.flags import refuse_unknown
from ampfill.pipeline.display.terminal import say
from ampfill.pipeline.sandbox.server import Sandbox, serving
from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.transforms.core.errors import UsageError


class ServeSandbox(Command):
    def run(self, arguments: Arguments) -> int:
        refuse_unknown(arguments.others, self.usage)
        return _serve(SandboxSettings(**arguments.flags))


def _serve(settings: SandboxSettings) -> int:
    sandbox = Sandbox(
        settings,
        os.environ.get("SANDBOX_KEY") or None,
        secret_key=os.environ.get("SANDBOX_SECRET_KEY") or None,
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        try:
            url = stack.enter_context(serving(sandbox))
        except OSError as error:
            port = sandbox.settings.port
            raise UsageError(
                f"Cannot use port {port}: {error.strerror}. Pass another --port."
            ) from None
        say(
            f"Sandbox at {url}. Ctrl-C stops it.",
            f"  --endpoint {url}/batch",
            f"  --endpoint {url}/2/httpapi --destination httpapi",
            f"  --endpoint {url}/v1/batch --destination gateway",
            f"  ampfill verify --endpoint {url}/api/2/export --export_delay 0",
            "GET /stats and /events show what it ingested. DELETE /events empties it.",
            "GET /users/ID and /groups/TYPE/VALUE show a profile.",
            "PATCH /settings, with a JSON object of flags, changes how it behaves.",
        )
        while True:
            time.sleep(3_600)
    say(holdings(sandbox))
    return 0


def holdings(sandbox: Sandbox) -> str:
    stats = sandbox.stats()
    held, dropped = stats["events"], stats["duplicates_dropped"]
    profiles = stats["users"] + stats["groups"]
    among = f" They set {profiles:,} profiles." if profiles else ""
    return f"The sandbox holds {held:,} events, and dropped {dropped:,} duplicates.{among}"
