"""What one stage needs of another. The graph passes these in, so stages import no other stage."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

from ampfill.transforms.core.arrays import Mask
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.sessions import Spans
from ampfill.transforms.core.suppressed import Suppressed
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.destinations.destination import Secret
from ampfill.transforms.runtime.storage import Entry


class KeyLoader(Protocol):
    def load(self) -> Secret:
        """Load the key. Raises UsageError."""


class Position(NamedTuple):
    """Where a table's cursor stands."""

    value: int
    type: str


class InputHistory(Protocol):
    """The ledger, as the reading stage sees it."""

    def open(self, entries: list[Entry], tally: Tally) -> list[Entry]:
        """Return the entries that need reading, or raise to refuse the run."""

    def cursor(self, path: str) -> Position | None: ...

    def last_rewrite(self, table: str) -> tuple[str, int]:
        """Return the `rewrite` that a table's entries had when they were last read to the end."""


class SuppressionList(Protocol):
    """The ledger, as the mapping stage sees it."""

    def suppressed(self) -> Suppressed:
        """Load the suppressed ids. Raises RunStopped."""


class SessionStore(Protocol):
    """The ledger, as the stage that makes sessions sees it. Both methods may raise RunStopped."""

    def find(self, slots: range, first: int, last: int, take: Callable[[Spans], None]) -> None:
        """Pass on, in parts, the stored sessions that reach between two times."""

    def note(self, sessions: Spans) -> None:
        """Store sessions, once the verdict lets the run send."""


class RunOpener(Protocol):
    """The ledger, as the verdict sees it. Both methods may raise RunStopped."""

    def is_new(self) -> bool: ...

    def begin_sending(self, tally: Tally, has_events: bool) -> None: ...


class Ordering(Protocol):
    is_by_device: bool
    """Whether a partition is a range of devices' slots, as those of receipts are."""

    def arrange(self, chunks: Iterable[Any]) -> Iterable[Events]:
        """Give a batch's events in the order in which they are to be sent."""


class ReceiptJournal(Protocol):
    """Where receipts go. Writing raises RunStopped if they cannot be kept."""

    unwritten: int

    def note_request(self, events: Events) -> None: ...

    def note_reply(self, events: Events, is_unsure: bool) -> None: ...

    def unconfirmed(self) -> tuple[int, set[int]]:
        """Count the events that may have arrived and have no receipt, and give their hours."""

    def record(self, events: Events) -> None: ...

    def record_refusals(self, events: Events) -> None: ...

    def write_if_due(self) -> None: ...

    def write(self) -> None: ...


class EarlierTries(Protocol):
    def are_delivered(self, partition: int, events: Events) -> Mask: ...


class ReceiptStore(Protocol):
    """The ledger, as the last stage sees it."""

    def earlier_tries(self, is_by_device: bool) -> EarlierTries: ...

    def journal(self, key: Secret) -> ReceiptJournal: ...


class RunCloser(Protocol):
    """The ledger, as the end of the graph sees it."""

    def close(self, tally: Tally, is_complete: bool) -> None: ...
