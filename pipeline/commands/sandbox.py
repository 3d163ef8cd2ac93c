"""`ampfill sandbox` and `ampfill demo`."""

import contextlib
import os
import signal
import time
from pathlib import Path
from typing import Any

from pipeline.config.options import DEFAULT_OUTPUT
from pipeline.display.terminal import say
from pipeline.sandbox.server import serving
from pipeline.sandbox.service import Sandbox
from pipeline.sandbox.settings import SandboxSettings
from transforms.core.errors import UsageError

DEMO_EXPORT = Path(__file__).with_name("demo_export.jsonl")
_EXIT_DEAD_LETTERS = 3


def serve(given: dict[str, Any]) -> int:
    sandbox = Sandbox(SandboxSettings(**given), os.environ.get("SANDBOX_KEY") or None)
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
            "GET /stats and /events show what it ingested. DELETE /events empties it.",
        )
        while True:
            time.sleep(3_600)
    say(_holdings(sandbox))
    return 0


def demo(given: dict[str, Any]) -> int:
    from pipeline.runners import launch

    sandbox = Sandbox(SandboxSettings(port=0))
    os.environ["AMPLITUDE_API_KEY"] = "demo-key"
    with serving(sandbox) as url:
        say("Sending the example export, which has a few bad rows, to a sandbox on this machine.")
        flags = {"input": (str(DEMO_EXPORT),), "output": f"{DEFAULT_OUTPUT}/demo", **given}
        # Each demo has a new, empty sandbox, which an earlier demo's receipts know nothing of.
        flags |= {"endpoint": f"{url}/batch", "resend": True, "skip_user_properties_sync": True}
        exit_code = launch.run("send", flags, [], is_demo=True)
    say("", _holdings(sandbox), "Next, try your own export: ampfill check --input PATH")
    return 0 if exit_code == _EXIT_DEAD_LETTERS else exit_code


def _holdings(sandbox: Sandbox) -> str:
    stats = sandbox.stats()
    held, dropped = stats["events"], stats["duplicates_dropped"]
    return f"The sandbox holds {held:,} events, and dropped {dropped:,} duplicates."
