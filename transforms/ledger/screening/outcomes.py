"""Acting on fates: counting, warning, and writing dead letters."""

import numpy as np

from transforms.core.arrays import Flags
from transforms.core.dead_letters import place_of
from transforms.core.events import Events
from transforms.core.receipt import IdKind, are_profiles, kinds_of
from transforms.core.records import DeadLetter, Origin
from transforms.core.tally import Tally
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.files import Family
from transforms.ledger.receipts.journal import Journal
from transforms.ledger.screening.fates import Fate, Fates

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

    def of(self, events: Events, fates: Fates) -> tuple[Flags, list[DeadLetter]]:
        """Which of the events go, and the dead letters."""
        goes, letters = np.zeros(len(events), bool), []
        for origin, is_its in events.by_origin():
            goes[is_its], more = self._of_file(origin, events.only(is_its), fates[is_its])
            letters += more
        return goes, letters

    def _of_file(
        self, origin: Origin, events: Events, fates: Fates
    ) -> tuple[Flags, list[DeadLetter]]:
        policy, is_changed = self._ledger.changed_rows(origin.input), fates == Fate.CHANGED
        goes = (fates == Fate.NEW) | (is_changed & (policy == "send"))
        letters = [
            letter
            for fate, words in _LETTERS.items()
            if fate != Fate.CHANGED or policy not in ("send", "skip")
            for letter in events.only(fates == fate).letters(*words)
        ]
        is_variant, is_keyed = fates == Fate.VARIANT, kinds_of(events.facts) == IdKind.KEYED
        is_repeat = (fates == Fate.REPEAT) & ~are_profiles(events.facts)
        for kind, applies in (
            ("changed_rows_skipped", is_changed & (policy == "skip")),
            ("shared_key", is_variant & is_keyed),
            ("shared_insert_id", is_variant & ~is_keyed),
            ("identical_rows", is_repeat & (not self._ledger.sends)),
        ):
            if len(at := np.flatnonzero(applies)):
                self._tally.warn(kind, place_of(*events.take(at[:1]).letters(kind, "")), len(at))
        outdated = int(np.sum(fates == Fate.OUTDATED))
        self._tally.filtered += outdated
        self._tally.by_input[origin.input, "filtered"] += outdated
        if len(letters) < len(events):
            self.count(origin, len(events) - int(goes.sum()) - len(letters) - outdated)
        self._ledger.run.progress.undelivered += len(letters)
        if held := events.only(is_changed & ~goes):
            self._keep_held(origin, held)
        return goes, letters

    def _keep_held(self, origin: Origin, events: Events) -> None:
        """Read beside its earlier version, a held row would look like one more line item."""
        self._tally.files_with_held_rows.add(origin.file)
        if self._journal:
            self._journal.mark_derived(Family.HELD, events)
            self._journal.write_if_due()
