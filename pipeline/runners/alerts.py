"""Telling someone that a run did not end with exit code 0, by posting one JSON message.

The URL is a secret, and a chat room is no place for a row's values. So a message has only counts
and fixed codes: even the reason why a run stopped may quote a row.
"""

import html
import logging
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any
from urllib.parse import urlsplit

from ampfill.pipeline.display.terminal import complain, counted
from ampfill.transforms.core import jsontext
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.deliver.http import Connection
from ampfill.transforms.deliver.settings import KeySource
from ampfill.transforms.destinations.destination import Payload
from ampfill.transforms.results.summary import Summary

_TIMEOUT_SECONDS = 10
_COPIED = (
    *("command", "run_id", "exit_code", "rows_read", "delivered", "already_sent", "filtered"),
    *("dead_letters", "unsent", "billed_events", "tracked_users", "dead_letters_by_reason"),
)

Message = dict[str, Any]


def about_run(summary: Summary, folder: str) -> Message:
    questions = {question.kind: question.count for question in summary.questions}
    if found := summary.verify:
        counts = {"found": found.found, "missing": found.missing, "unverified": found.unverified}
        counts["not_shown"] = found.not_shown
        said = f"{', '.join(f'{n:,} {name}' for name, n in counts.items()).replace('_', ' ')}."
    else:
        counts, verb = {}, "would be sent" if summary.command == "check" else "delivered"
        said = (
            f"{counted(summary.rows_read, 'row')} read, {summary.delivered:,} {verb}, "
            f"{counted(summary.dead_letters, 'dead letter')}"
            f"{_listed(summary.dead_letters_by_reason)}."
        )
    outcome = "stopped early" if summary.stop_reason else "finished"
    outcome = f"sent nothing, as it has questions{_listed(questions)}" if questions else outcome
    text = (
        f"ampfill {summary.command} {outcome}. Exit code {summary.exit_code}: {said} "
        f"The details are in {folder}"
    )
    copied = {name: getattr(summary, name) for name in _COPIED}
    return {"text": text, **copied, "questions": questions, **counts}


def about_failure(summary: Summary, output: str, has_begun: bool) -> Message:
    """Describe a run that left no results. If it had begun, its counts are not known."""
    when = "and left no summary" if has_begun else "before it read anything"
    text = (
        f"ampfill {summary.command} failed {when}. Exit code {summary.exit_code}. Its log has the "
        f"cause.{f' Its output folder is {output}' if output else ''}"
    )
    known = ("command", "exit_code") if has_begun else _COPIED
    copied = {name: getattr(summary, name) if name in known else None for name in _COPIED}
    return {"text": text, **copied, "questions": {}}


def _listed(counts: dict[str, int]) -> str:
    return f" ({', '.join(f'{n:,} {kind}' for kind, n in counts.items())})" if counts else ""


def alert(url: KeySource, message: Message) -> None:
    """Post a message, unless its exit code is 0. This never raises.

    The URL is loaded in any case, so that a mistake in it shows before the night that needs it.
    """
    try:
        secret = url.load()
        if not secret.found_in:
            return
        address = secret.value.strip()
        if urlsplit(address).scheme not in ("http", "https") or address.split()[1:]:
            raise UsageError(f"{secret.found_in} must hold one URL, such as https://host/path.")
        if message["exit_code"]:
            _post(address, message)
    except Exception as error:
        # Only ampfill's own messages are known not to quote the URL.
        cause = error if isinstance(error, UsageError | RunStopped) else type(error).__name__
        complain(f"An alert cannot be posted: {cause}")


def _post(url: str, message: Message) -> None:
    # Slack reads <, > and & as markup.
    body = jsontext.dumps(message | {"text": html.escape(message["text"], quote=False)})
    with _unlogged(), closing(Connection(url, _TIMEOUT_SECONDS)) as connection:
        reply = connection.post(Payload([body], {"Content-Type": "application/json"}))
    if not reply.is_2xx:
        raise RunStopped(f"HTTP {reply.status}" if reply.status else reply.text)


@contextmanager
def _unlogged() -> Iterator[None]:
    """Keep urllib3 from logging this thread's requests, as it would with their paths."""
    thread = threading.get_ident()
    loggers = [logging.getLogger(f"urllib3.{name}") for name in ("connectionpool", "connection")]

    def is_of_another_thread(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    for logger in loggers:
        logger.addFilter(is_of_another_thread)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_of_another_thread)
