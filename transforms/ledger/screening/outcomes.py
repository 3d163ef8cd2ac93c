"""Acting on fates: counting, warning, and writing dead letters."""

from transforms.core.dead_letters import place_of
from transforms.core.receipt import PROFILE_KINDS, IdKind, kind_of, receipts_of
from transforms.core.records import DeadLetter, Event, Origin, undelivered
from transforms.core.tally import Tally
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.files import Family
from transforms.ledger.receipts.journal import Journal
from transforms.ledger.screening.fates import Fate

_SENT = int(Fate.SENT)
_CHOICES = (
    "If it is the same row, `--changed_rows skip` counts it as sent. If it is another event, "
    "release it with `ampfill replay --changed_rows send`."
)
_LETTERS: dict[int, tuple[str, str]] = {
    Fate.CHANGED: (
        "changed_since_sent",
        "An event with this device or user, type and time was sent before with other content, so "
        f"this one is held. {_CHOICES} A `key` in the mapping tells the two cases apart.",
    ),
    Fate.CONFLICT: (
        "conflicting_profiles",
        "Another row has the same user or group with other values, and neither is known to be the "
        "later, so none was sent. Name the column that tells, as `latest_by: updated_at`, in the "
        "mapping.",
    ),
    Fate.REUSED: (
        "insert_id_reused",
        "Another event of this device or user, with another type or time, has the same insert_id, "
        "and Amplitude would drop one of the two. In the mapping, replace `insert_id: COLUMN` "
        "with `key: [COLUMN]`, which gives each event type its own ids, and send the input again.",
    ),
}


class Outcomes:
    def __init__(self, ledger: Ledger, tally: Tally, journal: Journal | None) -> None:
        self._ledger = ledger
        self._tally = tally
        self._journal = journal

    def count(self, origin: Origin, already_sent: int = 0) -> None:
        """For a file of which some events go, or went before."""
        self._tally.files_with_events.add(origin.file)
        self._tally.already_sent += already_sent
        self._tally.by_input[origin.input, "already_sent"] += already_sent
        self._ledger.run.progress.already_sent += already_sent

    def of(self, events: list[Event], fates: list[int]) -> tuple[list[Event], list[DeadLetter]]:
        """The events are from one file. Gives those that go, and the dead letters."""
        origin = events[0].origin
        policy = self._ledger.changed_rows(origin.input)
        going, letters, changed = [], [], []
        for event, fate in zip(events, fates, strict=True):
            if fate == _SENT:
                continue
            is_changed = fate == Fate.CHANGED
            if fate == Fate.NEW or (is_changed and policy == "send"):
                going.append(event)
                continue
            if is_changed:
                changed.append(event)
            if fate in _LETTERS and not (is_changed and policy == "skip"):
                letters.append(undelivered(event, *_LETTERS[fate]))
            elif kind := self._warning(event, fate):
                self._tally.warn(kind, place_of(undelivered(event, kind, "")))
        outdated = fates.count(Fate.OUTDATED)
        self._tally.filtered += outdated
        self._tally.by_input[origin.input, "filtered"] += outdated
        if len(letters) < len(events):
            self.count(origin, len(events) - len(going) - len(letters) - outdated)
        self._ledger.run.progress.undelivered += len(letters)
        self._keep_held(changed)
        return going, letters

    def _warning(self, event: Event, fate: int) -> str | None:
        if fate == Fate.CHANGED:
            return "changed_rows_skipped"
        if fate == Fate.VARIANT:
            return "shared_key" if kind_of(event.receipt) == IdKind.KEYED else "shared_insert_id"
        is_repeat = fate == Fate.REPEAT and kind_of(event.receipt) not in PROFILE_KINDS
        return "identical_rows" if is_repeat and not self._ledger.sends else None

    def _keep_held(self, events: list[Event]) -> None:
        """Read beside its earlier version, a held row would look like one more line item."""
        self._tally.files_with_held_rows.update(event.origin.file for event in events[:1])
        if self._journal:
            derived = [event for event in events if kind_of(event.receipt) == IdKind.CONTENT]
            self._journal.mark(Family.HELD, receipts_of(derived))
            self._journal.write_if_due()
