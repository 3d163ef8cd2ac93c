"""A run that fails with no results of its own still posts its alert, and shows in `status`."""

import contextlib
import secrets
import time
from collections.abc import Iterator, Mapping
from typing import Any

from ampfill.pipeline.config.config_file import despite_mistakes
from ampfill.pipeline.config.options import DEFAULT_OUTPUT, Options
from ampfill.pipeline.config.settings import notify_url_source
from ampfill.pipeline.runners.alerts import about_failure, alert
from ampfill.pipeline.runners.launch import PipelineFailed
from ampfill.pipeline.stored import is_output_folder
from ampfill.transforms.core.clock import run_id_at
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.deliver.settings import KeySource
from ampfill.transforms.results.summarising import RunFacts, summarise
from ampfill.transforms.results.summary import write_summary
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import Cause

_URL_FLAGS = ("notify_url_file", "notify_url_secret")
REPORTING_FLAGS = ("config", "output", *_URL_FLAGS)
"""The only flags that `reporting_failure` reads."""


@contextlib.contextmanager
def reporting_failure(command: str, flags: Mapping[str, Any]) -> Iterator[None]:
    started = time.time()
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        run_id = run_id_at(started, secrets.token_hex(3))
        facts = RunFacts(
            run_id=run_id, command=command, started_ms=int(started * 1000), inputs=(), endpoint=""
        )
        summary = summarise(Tally(), facts, _cause_of(error), int(time.time() * 1000))
        # A pipeline may have sent events, and its own folder shows that it did not end.
        has_begun = isinstance(error, PipelineFailed | KeyboardInterrupt)
        found = _with_config(flags)
        output = storage.absolute(found["output"]) if "output" in found else ""
        # The cause may be that the folder is out of reach, and it must not be hidden.
        with contextlib.suppress(Exception):
            if command == "send" and output and not has_begun and is_output_folder(output):
                write_summary(storage.join(output, "runs", run_id), summary)
        alert(_url_source(found), about_failure(summary, output, has_begun))
        raise


def _cause_of(error: BaseException) -> Cause:
    if isinstance(error, UsageError | RunStopped):
        return Cause(str(error), error.exit_code)
    # Only ampfill's own messages are known to hold no secret.
    return Cause(f"It failed with {type(error).__name__} before it read anything.")


def _with_config(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Add what the config file says. If that cannot be read, even the output is not known."""
    with contextlib.suppress(UsageError):
        stored = despite_mistakes(REPORTING_FLAGS, flags["config"]) if "config" in flags else {}
        return {"output": DEFAULT_OUTPUT, **stored, **flags}
    return dict(flags)


def _url_source(flags: Mapping[str, Any]) -> KeySource:
    """Find the URL by the flags or, if the mistake is in those, in the environment."""
    with contextlib.suppress(UsageError):
        return notify_url_source(Options(**{n: flags[n] for n in _URL_FLAGS if n in flags}))
    return notify_url_source(Options())
