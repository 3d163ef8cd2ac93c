"""Acting on fates: counting, warning, and writing dead letters."""

from collections.abc import Iterator

import numpy as np

from transforms.core.arrays import Flags
from transforms.core.corrections import names_of
from transforms.core.dead_letters import place_of
from transforms.core.events import Events
from transforms.core.hints import Hint
from transforms.core.receipt import IdKind, kinds_of
from transforms.core.records import DeadLetter, Origin
from transforms.core.tally import Tally
from transforms.ledger.inputs.terms import Terms
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.files import Family
from transforms.ledger.receipts.journal import Journal
from transforms.ledger.screening.fates import HELD, Fate, Fates

_CHOICES = (
    "If it is the same row, `--changed_rows skip` counts it as sent. If it is another event, "
    "release it with `ampfill replay --changed_rows send`."
)
_LETTERS: dict[int, tuple[str, str]] = {
    Fate.CHANGED: (
        "changed_since_sent",
        "An event with this device or user, type and time was sent before with other content, so "
        "this one is held. The row has changed, or a newer release of ampfill reads it better. "
        f"{_CHOICES} A `key` in the mapping tells the two cases apart.",
    ),
    Fate.UNCONFIRMED: (
        "changed_since_sent",
        "A run was cut off while it was sending this row, and the row has changed since, so it is "
        "held. Look for the event in Amplitude. If it is there, close this letter with `ampfill "
        "replay --changed_rows skip`. If it is not, release it with `--changed_rows send`.",
    ),
    Fate.MOVED: (
        "read_differently",
        "An earlier release of ampfill read such rows wrongly ({corrections}), and sent events "
        "within a day of this one. It may have sent this row as another event, so it is held. "
        "If it did, `--changed_rows skip` counts it as sent. If the row is new, release it with "
        "`ampfill replay --changed_rows send`.",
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
        "and Amplitude would drop one of the two. If nothing has been sent yet, {own_ids}. "
        "Otherwise delete the id from this letter's event, and replay it.",
    ),
}
_OWN_IDS = (
    "replace `insert_id: COLUMN` in the mapping with `key: [COLUMN]`, which gives each event type "
    "its own ids"
)
_PRESETS_IDS = "use a mapping file that has `extends: {}` and `insert_id: null`"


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
        terms, is_held = self._ledger.inputs[origin.input], np.isin(fates, HELD)
        goes = (fates == Fate.NEW) | (is_held & (terms.changed_rows == "send"))
        is_skipped = is_held & (terms.changed_rows == "skip")
        if not self._ledger.is_replay:  # It may never have arrived, so someone must look.
            is_skipped &= fates != Fate.UNCONFIRMED
        is_left = ~(goes | is_skipped)
        letters = list(_letters(events.only(is_left), fates[is_left], terms))
        self._warn(events, fates, goes, is_skipped)
        outdated = int(np.sum(fates == Fate.OUTDATED))
        self._tally.filtered += outdated
        self._tally.by_input[origin.input, "filtered"] += outdated
        if len(letters) < len(events):
            self.count(origin, len(events) - int(goes.sum()) - len(letters) - outdated)
        self._ledger.run.progress.undelivered += len(letters)
        if np.any(is_held & ~goes):
            self._tally.files_with_held_rows.add(origin.file)
            self._keep_held(events.only(is_held & ~goes & (fates != Fate.MOVED)))
        return goes, letters

    def _warn(self, events: Events, fates: Fates, goes: Flags, is_skipped: Flags) -> None:
        kinds, is_variant = kinds_of(events.facts), fates == Fate.VARIANT
        is_repeat = (fates == Fate.REPEAT) & (kinds == IdKind.CONTENT)
        for kind, applies in (
            ("changed_rows_skipped", is_skipped),
            ("changed_in_flight", (fates == Fate.UNCONFIRMED) & ~(goes | is_skipped)),
            ("shared_key", is_variant & (kinds == IdKind.KEYED)),
            ("shared_insert_id", is_variant & (kinds != IdKind.KEYED)),
            ("identical_rows", is_repeat & (not self._ledger.sends)),
            ("repeated_order_skipped", fates == Fate.REBOOKED),
            ("properties_elsewhere", goes & (events.facts["hints"] & Hint.LISTED_ONLY > 0)),
        ):
            if len(at := np.flatnonzero(applies)):
                self._tally.warn(kind, place_of(*events.take(at[:1]).letters(kind, "")), len(at))

    def _keep_held(self, events: Events) -> None:
        """Read beside its earlier version, a held row would look like one more line item."""
        if self._journal:
            self._journal.mark_derived(Family.HELD, events)
            self._journal.write_if_due()


def _letters(events: Events, fates: Fates, terms: Terms) -> Iterator[DeadLetter]:
    own_ids = _PRESETS_IDS.format(terms.preset) if terms.preset else _OWN_IDS
    for fate, (reason, message) in _LETTERS.items():
        some = events.only(fates == fate)
        for marks, alike in some.by(some.facts["marks"]) if some else ():
            said = message.format(corrections=", ".join(names_of(marks)), own_ids=own_ids)
            for letter in alike.letters(reason, said):
                letter.marks = marks
                yield letter
