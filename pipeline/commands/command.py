"""What a command is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from pipeline.config.flags import Usage


@dataclass(frozen=True)
class Arguments:
    flags: dict[str, Any]
    """The values of those of the command's flags that were given."""
    others: list[str] = field(default_factory=list)
    """Beam's options, and mistakes."""
    is_template: bool = False


@dataclass(frozen=True)
class Command(ABC):
    usage: Usage

    @abstractmethod
    def run(self, arguments: Arguments) -> int:
        """Gives the exit code. Raises UsageError or RunStopped."""
