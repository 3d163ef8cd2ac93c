"""Acting on fates: counting, warning, and writing dead letters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from transforms.core.arrays import Flags
from transforms.core.events import Events
from transforms.core.receipt import are_profiles
from transforms.core.records import DeadLetter, Origin
from transforms.core.tally import Tally
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.files import Family
from transforms.ledger.receipts.journal import Journal
from transforms.ledger.receipts.lookup import were_sent
from transforms.ledger.screening.fates import HELD, MERGED, Fate, Fates, Numbers
from transforms.ledger.screening.lookalikes import numbered_updates, set_apart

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
        "An earlier release of ampfill read such inputs differently ({corrections}), and sent "
        "events around this time. It may have sent this row as another event, so it is held. "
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


class Screened(NamedTuple):
    goes: Flags
    """Which of the given events go on as they are."""
    rewritten: Events
    """Those that go on in another form."""
    letters: list[DeadLetter]


class Outcomes:
    def __init__(self, ledger: Ledger, tally: Tally, journal: Journal | None) -> None:
        self._ledger = ledger
        self._tally = tally
        self._journal = journal

    def of(self, events: Events, fates: Fates, numbers: Numbers) -> Screened:
        goes, rewritten, letters = np.zeros(len(events), bool), [], []
        for origin, is_its in events.by_origin():
            of_file = self._of_file(origin, events.only(is_its), fates[is_its], numbers[is_its])
            goes[is_its] = of_file.goes
            rewritten.append(of_file.rewritten)
            letters += of_file.letters
        return Screened(goes, Events.concat(rewritten), letters)

    def _of_file(self, origin: Origin, events: Events, fates: Fates, numbers: Numbers) -> Screened:
        spec, is_held = self._ledger.inputs[origin.input], np.isin(fates, HELD)
        goes = (fates == Fate.NEW) | (is_held & (spec.changed_rows == "send"))
        is_skipped = is_held & (spec.changed_rows == "skip")
        if not self._ledger.is_replay:  # It may never have arrived, so someone must look.
            is_skipped &= fates != Fate.UNCONFIRMED
        is_left = np.isin(fates, list(_LETTERS)) & ~(goes | is_skipped)
        letters = list(self._letters(origin, events.only(is_left), fates[is_left]))
        self._count(origin, events, fates, is_skipped, is_left)
        if np.any(is_held & ~goes):
            self._tally.files_with_held_rows.add(origin.file)
            self._keep_held(events.only(is_held & ~goes & (fates != Fate.MOVED)))
        rewritten, is_update = [], goes & are_profiles(events.facts)
        if is_update.any():
            rewritten.append(numbered_updates(events.only(is_update), numbers[is_update]))
        if (is_alike := fates >= Fate.COPY).any():
            id_field, alike = self._ledger.id_field, events.only(is_alike)
            alike = set_apart(alike, fates[is_alike], numbers[is_alike], id_field, origin.file)
            rewritten.append(self._unless_sent(origin, alike))
        return Screened(goes & ~is_update, Events.concat(rewritten), letters)

    def _letters(self, origin: Origin, events: Events, fates: Fates) -> Iterator[DeadLetter]:
        preset = self._ledger.inputs[origin.input].preset
        own_ids = _PRESETS_IDS.format(preset) if preset else _OWN_IDS
        for fate, (reason, message) in _LETTERS.items():
            if some := events.only(fates == fate):
                names = [name for name, holds in self._ledger.misread(some, origin) if holds.any()]
                said = message.format(corrections=", ".join(names), own_ids=own_ids)
                yield from some.letters(reason, said)

    def _count(
        self, origin: Origin, events: Events, fates: Fates, is_skipped: Flags, is_left: Flags
    ) -> None:
        tally = self._tally
        if count := int(np.sum(~is_left)):
            tally.files_with_events[origin.file] += count
        self._count_as_sent(origin, (fates == Fate.SENT) | is_skipped)
        tally.note_filtered(origin.input, int(np.sum(fates == Fate.OUTDATED)))
        for fate, kind in MERGED.items():
            if len(at := np.flatnonzero(fates == fate)):
                tally.note_merged(origin.input, kind, events.place(at[0]), len(at))
        for kind, applies in (
            ("changed_rows_skipped", is_skipped),
            ("changed_in_flight", (fates == Fate.UNCONFIRMED) & is_left),
        ):
            if len(at := np.flatnonzero(applies)):
                tally.warn(kind, events.place(at[0]), len(at))

    def _count_as_sent(self, origin: Origin, was_sent: Flags) -> None:
        self._tally.already_sent += int(was_sent.sum())
        self._tally.by_input[origin.input, "already_sent"] += int(was_sent.sum())

    def _unless_sent(self, origin: Origin, alike: Events) -> Events:
        """An earlier run may have been told to send them, under the ids that they now have."""
        if self._ledger.resend:
            return alike
        was_sent = were_sent(self._ledger.lookup().look(alike.facts)[0])
        self._count_as_sent(origin, was_sent)
        return alike.only(~was_sent)

    def _keep_held(self, events: Events) -> None:
        """Read beside its earlier version, a held row would look like one more line item."""
        if self._journal:
            self._journal.mark_derived(Family.HELD, events)
            self._journal.write_if_due()
