import os
import time
from datetime import UTC, datetime

from tests.support import ampfill, row, send, write_jsonl

SECRET = "s3cret-0f-the-pr0ject"
SHIFT = "AMPFILL_TEST_CLOCK_SHIFT"


class Clock:
    """Moves the time of this process, and of those that it starts. The time goes on running."""

    def set(self, moment):
        wanted = datetime.fromisoformat(moment).replace(tzinfo=UTC).timestamp()
        self.wait(hours=(wanted - time.time()) / 3_600)

    def wait(self, hours):
        os.environ[SHIFT] = str(float(os.environ[SHIFT]) + hours * 3_600)

    def hour(self):
        return f"{datetime.fromtimestamp(time.time(), UTC):%Y%m%dT%H}"


def verify(sandbox, *flags, **how):
    return ampfill("verify", "--endpoint", f"{sandbox.url}/api/2/export", *flags, **how)


def findings(run, *names):
    assert run.folder, run.text
    return (run.code, *(run.summary["verify"][name] for name in names))


def send_losing(sandbox, numbers, lost=(), *flags, **more):
    """A new file in the folder `in`. The sandbox acknowledges the lost, and keeps the others."""
    given = [row(n, note="lost" if n in lost else "kept", **more) for n in numbers]
    write_jsonl(f"in/{numbers[0]:07}", given)
    sandbox.settings.swallow = "lost"
    run = send(sandbox, "in", *flags)
    sandbox.settings.swallow = None
    return run
