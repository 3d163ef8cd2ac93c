"""What the user has said that bears on the verdict."""

from dataclasses import dataclass, field

from transforms.destinations.destination import EventRules


@dataclass(frozen=True, kw_only=True)
class InputAnswers:
    accepted: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    draft_command: str = ""
    """For an input that is mapped by column name, the command that drafts a mapping for it."""
    closes_repeats: bool = False
    """It is a replay that gives up the rows which were held as repeats."""


@dataclass(frozen=True, kw_only=True)
class VerdictSettings:
    inputs: dict[str, InputAnswers] = field(default_factory=lambda: {"": InputAnswers()})
    order: str = "auto"
    rules: EventRules = EventRules()
    hourly_events: float = float("inf")
    """The most that one user's events are sent at."""
    is_from_python: bool = False

    def accepts(self, kind: str) -> bool:
        """For a doubt about the run as a whole."""
        return any(kind in answers.accepted for answers in self.inputs.values())
