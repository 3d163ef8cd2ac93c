"""Errors whose messages are written for the user: each names a cause and a fix."""

from typing import Any


class UsageError(Exception):
    """Bad flags, mapping or input, found before anything is sent."""

    exit_code = 2

    def __init__(self, *message: object, summary: Any = None) -> None:
        super().__init__(*message)
        self.summary = summary
        """The run's `Summary`, if it got as far as writing one."""


class RunStopped(Exception):
    """The run cannot go on."""

    exit_code = 1


class Refused(Exception):
    """One row or event cannot be sent, and becomes a dead letter."""

    def __init__(self, reason: str, message: str, if_most: str = "") -> None:
        """Make a refusal.

        `if_most` is the message if most rows fail so, which blames the mapping.
        """
        self.reason = reason
        self.message = message
        self.if_most = if_most
