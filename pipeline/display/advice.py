"""What to do after a run."""

import math
import os
import shlex
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ampfill.pipeline.config.flags import as_arguments
from ampfill.transforms.core.doubts import ACCEPTABLE, UNREAD
from ampfill.transforms.core.names import listed
from ampfill.transforms.events.settings import MappingSource
from ampfill.transforms.read.memory import MEMORY_SCHEME
from ampfill.transforms.results.summary import Summary, Verification
from ampfill.transforms.runtime import storage

_KEY_FLAGS = ("api_key_secret", "api_key_file", "config")
_ONCE = ("resend", "adopt_key", "allow_mapping_change", "repair", "repair_types")
_TYPES_IN_A_COMMAND = 10
_FILES_SHOWN = 5
REPAIR_REMINDER = (
    "The events of people who were erased on request look lost too, and a repair would bring them "
    "back. Before you send again, give their ids to `ampfill suppress`."
)


@dataclass(frozen=True)
class Invocation:
    command: str
    flags: dict[str, Any]
    beam_arguments: list[str]
    run_dir: str
    working_dir: str = field(default_factory=os.getcwd)

    def line(self, command: str, flags: dict[str, Any]) -> str:
        return shlex.join(["ampfill", command, *as_arguments(flags), *self.beam_arguments])

    def flags_without(self, *names: str) -> dict[str, Any]:
        """Return the flags without these, and without any that switch a guard off.

        Switching a guard off is a fresh decision each time.
        """
        return {name: v for name, v in self.flags.items() if name not in (*names, *_ONCE)}

    def path(self, *names: str) -> str:
        """A path in the run's folder."""
        return self.shortened(storage.join(self.run_dir, *names))

    def shortened(self, path: str) -> str:
        return path.removeprefix(storage.join(self.working_dir, ""))


@dataclass(frozen=True)
class Call(Invocation):
    """A run that Python started, whose next steps are written as calls.

    Only a replay needs the command.
    """

    callee: str | None = None
    """The name that was called, if it is not that of the command."""

    def line(self, command: str, flags: dict[str, Any]) -> str:
        if command == "replay":
            return super().line(command, flags)
        given = flags | ({"beam_options": self.beam_arguments} if self.beam_arguments else {})
        keywords = ", ".join(f"{name}={_as_python(value)}" for name, value in given.items())
        return f"ampfill.{self.callee or command}({keywords})"


def _as_python(value: object) -> str:
    if isinstance(value, tuple):
        value = value[0] if len(value) == 1 else list(value)
    is_object = isinstance(value, MappingSource) or str(value).startswith(MEMORY_SCHEME)
    return "..." if is_object else repr(value)


class NextStep(NamedTuple):
    why: str
    command: str = ""


def about_rerun(without_receipt: int) -> str:
    if not without_receipt:
        return "Run the same command again to go on."
    return (
        f"{without_receipt:,} events were delivered, but their receipts could not be written, so "
        "a rerun will send them again. Amplitude drops those repeats only within 7 days."
    )


def next_step(summary: Summary, run: Invocation) -> NextStep:
    if summary.delivered_without_receipt:
        return NextStep(
            f"{about_rerun(summary.delivered_without_receipt)} Go on with:", _again(run)
        )
    if summary.verify:
        return _after_verifying(summary.verify, summary.stop_reason, run)
    if summary.questions:
        return NextStep(
            "Choose an answer to each question, and run this again with them:", _again(run)
        )
    if summary.stop_reason:
        return NextStep("What was not delivered is left for a rerun. Go on with:", _again(run))
    if (files := summary.files).skipped and not (files.read or files.finished_before):
        names = listed(map(run.shortened, files.skipped_examples[:_FILES_SHOWN]))
        return NextStep(f"No file held data. These were skipped: {names}")
    was_cut_short = summary.rows_read >= run.flags.get("limit", math.inf)
    if summary.profile:
        if summary.dead_letters and not (summary.delivered or summary.already_sent):
            return NextStep(
                "No row gave a valid event. Fix the dead letters' cause, and check again."
            )
        if not summary.delivered and not was_cut_short:
            return NextStep("There is nothing new to send.")
        doubts = summary.dead_letters or summary.warnings_by_kind
        why = "Weigh what was held or noted, then send:" if doubts else "To send these events:"
        return NextStep(why, run.line("send", run.flags_without("limit")))
    if summary.dead_letters:
        flags = {name: run.flags[name] for name in _KEY_FLAGS if name in run.flags}
        is_waiting = summary.retryable_dead_letters == summary.dead_letters
        why = "Once their cause has passed" if is_waiting else "Once their causes are mended"
        if summary.dead_letters_by_reason.keys() <= UNREAD:
            why += ", read their files again"
            if run.command == "replay":
                return NextStep(f"{why} with `ampfill send`, as a replay reads only the letters.")
            return NextStep(f"{why}:", _again(run))
        if summary.dead_letters_by_reason.keys() <= {"changed_since_sent", "read_differently"}:
            return NextStep(
                "If these are rows that were sent before, close them as below. If they are other "
                "events, put `send` for `skip`:",
                run.line("replay", {"input": (run.path(),), **flags, "changed_rows": "skip"}),
            )
        if summary.dead_letters_by_reason.keys() <= set(ACCEPTABLE):
            kinds = (",".join(summary.dead_letters_by_reason),)
            return NextStep(
                "Look at the rows that were held. If they are right as they are, send them:",
                run.line("replay", {"input": (run.path(),), **flags, "accept": kinds}),
            )
        if getattr(run.flags.get("mapping"), "kind", "") == "function":
            why += ", and the function is saved in mapping.py as `to_events`"
            flags["mapping"] = "mapping.py"
        replay = run.line("replay", {"input": (run.path(),), **flags})
        if not UNREAD.isdisjoint(summary.dead_letters_by_reason):
            why += ", run `ampfill send` again for what could not be read. For the others"
        return NextStep(f"{why}, send the dead letters again:", replay)
    if was_cut_short:
        return NextStep("It ended at --limit. For the rest:", _again(run, "limit"))
    if "sample" in run.flags and summary.filtered > summary.suppressed + summary.merged:
        return NextStep("That was the --sample. To send the rest:", _again(run, "sample"))
    if not summary.delivered:
        return NextStep("There was nothing new to send.")
    return NextStep("All done. Running it again sends only what is new:", _again(run))


def _after_verifying(found: Verification, stop_reason: str | None, run: Invocation) -> NextStep:
    if stop_reason and not found.unverified:
        return NextStep("Once that is fixed, try again:", _again(run))
    if found.repaired:
        return NextStep(
            f"Run your `ampfill send` again. It will deliver these {found.repaired:,} events."
        )
    if found.missing:
        repair = run.line("verify", run.flags_without() | {"repair": True})
        return NextStep("To have the next `send` deliver the missing events again:", repair)
    if names := tuple(found.types_not_shown)[:_TYPES_IN_A_COMMAND]:
        repair = run.line("verify", run.flags_without() | {"repair": True, "repair_types": names})
        return NextStep(
            "The project's tracking plan or a filter may reject these types. Once it takes them, "
            "and if the export itself is not filtered, have the next `send` deliver them again:",
            repair,
        )
    if found.unverified:
        return NextStep("Once those hours can be read, look again:", _again(run))
    if found.too_early:
        return NextStep("The export lags by about three hours. Look again later:", _again(run))
    if not (found.found or found.not_shown):
        return NextStep("No event has been sent from this --output, so there was none to look for.")
    return NextStep("Nothing is missing.")


def _again(run: Invocation, *dropped: str) -> str:
    return run.line(run.command, run.flags_without(*dropped))
