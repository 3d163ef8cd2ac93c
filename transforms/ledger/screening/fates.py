"""What can become of an event in the screen, and how each of those fates is carried out.

An event goes on, is counted as sent or merged, or becomes a dead letter. One that is so like
another that only the user can say whether both happened gets a doubt that holds it. It is also
given the form in which Amplitude would keep both, so that a replay can send it.
"""

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from xxhash import xxh3_128_hexdigest

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.core.arrays import Indexes, Mask, grouped, is_in, run_starts
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.dead_letters import DeadLetter, Origin
from ampfill.transforms.core.doubts import ACROSS_FILES, MEANINGS, Doubt
from ampfill.transforms.core.events import FOR_LEDGER, Events, Hint
from ampfill.transforms.core.receipts import (
    KIND_BITS,
    IdKind,
    Receipts,
    are_profiles,
    as_bytes,
    id_kinds_of,
    occurrences_of,
    set_identities,
    with_states,
)
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.core.search import Found, found_among
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.ledger.ledger import Ledger
from ampfill.transforms.ledger.receipts.files import Family
from ampfill.transforms.ledger.receipts.journal import Journal
from ampfill.transforms.ledger.receipts.lookup import were_sent


class Fate(enum.IntEnum):
    NEW = 0
    SENT = 1
    REPEAT = 2
    """The same event came earlier in this run."""
    OUTLIVED = 3
    """This run has the event's row too, and a change log or an intraday table repeats it."""
    RETRIED = 4
    """The event's id came earlier in this run, and its vendor is known to store retries so."""
    REUSED = 5
    REBOOKED = 6
    """Another event of the same device books this event's order."""
    CHANGED = 7
    UNCONFIRMED = 8
    """The row has changed since it was in a request that got no answer."""
    MOVED = 9
    """An earlier release may have sent this event's row as another event."""
    OUTDATED = 10
    """A later row has the same profile."""
    CONFLICT = 11
    """Other rows have the same profile, and none is the latest."""
    COPY = 12
    """An identical row of the same file books the same revenue."""
    COPY_ACROSS_FILES = 13
    VARIANT = 14
    """Another event of the same file has other content, but its key or its id and occurrence."""
    VARIANT_ACROSS_FILES = 15
    TWIN = 16
    """Another event has the same device, time and event_id."""
    VERSION = 17
    """Another file has a different event for the same occurrence."""
    OTHER_FORMAT = 18
    """The same, and the two files differ in format, so that one's 5 may be the other's "5"."""


HELD = (Fate.CHANGED, Fate.UNCONFIRMED, Fate.MOVED)
"""The fates that --changed_rows settles."""

MERGED = {
    Fate.REPEAT: "identical_rows",
    Fate.RETRIED: "identical_rows",
    Fate.OUTLIVED: "later_versions",
    Fate.REBOOKED: "repeated_order_skipped",
}
"""The fates that merge an event with another, each with the kind under which it is counted."""

Fates = NDArray[np.uint8]
Numbers = NDArray[np.uint32]


SIGHTING = np.dtype(
    [*FOR_LEDGER.descr, ("file", "u4"), ("ticket", "u4"), ("standing", "u1"), ("traits", "u1")]
)
"""What the screen keeps of each event. Its `ticket` numbers events as they arrive."""

MAY_BE_CHANGED = 1
"""A trait: the ledger knows of something that the event could be another version of."""
BOOKS_REVENUE = 2
IS_FINISHED = 4
"""A trait: the event's file is finished, so only `check` reads it again."""
MAY_BE_MISREAD = 8
"""A trait: an earlier release may have sent its row as another event."""


def repeated_in(digests: Receipts) -> Indexes:
    """Return the indexes of the digests that come more than once."""
    native = digests.astype(np.uint64)
    ordered = np.sort(native)
    return np.flatnonzero(is_in(native, ordered[~run_starts(ordered)]))


def in_input_order(seen: Receipts, *first_by: Receipts) -> Indexes:
    """Sort by these keys in turn, and then as the input has them, whichever arrived first."""
    return np.lexsort((seen["rank_low"], seen["rank_high"], *reversed(first_by)))


_DOUBT_OF_FATE: dict[int, str] = {
    Fate.COPY: "identical_revenue",
    Fate.COPY_ACROSS_FILES: f"{ACROSS_FILES}identical_revenue",
    Fate.VARIANT: "shared_insert_id",
    Fate.VARIANT_ACROSS_FILES: f"{ACROSS_FILES}shared_key",
    Fate.TWIN: "shared_event_id",
    Fate.VERSION: f"{ACROSS_FILES}conflicting_versions",
    Fate.OTHER_FORMAT: "conflicting_versions",
}


def set_apart(events: Events, fates: Fates, copies: Numbers, id_field: str, file: str) -> Events:
    """Give lookalikes, whose fates are COPY or later, a doubt and an id of their own.

    Only the user can say whether both of two lookalikes happened. Each gets the form in which
    Amplitude would keep it beside the other, so its dead letter has a receipt of its own and a
    replay can send it. These events are all of one file.
    """
    is_keyed = id_kinds_of(events.facts) == IdKind.KEYED
    doubts = {}
    for code, at in grouped(fates * 2 + is_keyed * (fates == Fate.VARIANT)):
        kind = "shared_key" if code % 2 else _DOUBT_OF_FATE[code // 2]
        doubts[Doubt(kind, file if kind.startswith(ACROSS_FILES) else "")] = at
    events = events.with_doubts(doubts)
    if np.all(fates >= Fate.VERSION):
        return events
    bodies, keys = texts.to_list(events.table["body"]), texts.to_list(events.table["key"])
    names = []
    for n in np.flatnonzero(fates < Fate.VERSION).tolist():
        event = jsontext.loads_object(bodies[n])
        event.pop("event_id", None)
        if fates[n] != Fate.TWIN:
            # An edit of the code that reshaped it must not give it another id.
            is_reshaped = events.facts["hints"][n] & Hint.IS_RESHAPED
            content = {"id": event[id_field]} if is_reshaped else event
            event[id_field] = _own_id(content, int(copies[n]))
            names.append(b"%b\0%b" % (keys[n], event[id_field].encode()))
        bodies[n] = jsontext.dumps(event)
    facts, renamed = events.copy_of_facts(), np.flatnonzero(fates < Fate.TWIN)
    own = facts.take(renamed)
    set_identities(own, texts.texts_of(names))
    own["slot"] = own["device_slot"]
    own["occurrence"] = occurrences_of(own) << KIND_BITS | np.uint64(IdKind.CONTENT)
    facts[renamed], facts["size"] = own, list(map(len, bodies))
    return events.with_facts(facts).with_texts("body", texts.texts_of(bodies))


def _own_id(event: Row, copy: int) -> str:
    """Make a lookalike's id, without the sync flag, which depends on the event's age."""
    content = {name: value for name, value in event.items() if name != fields.SKIP_SYNC}
    return xxh3_128_hexdigest(b"%b\n%d" % (jsontext.canonical(content), copy))


_PENDING = fields.PENDING_ID.encode()


def numbered_updates(events: Events, numbers: NDArray[Any]) -> Events:
    """Give each profile update the receipt that it will earn, and an insert_id made of that."""
    receipts, facts = (
        with_states(events.receipts(), 2 * numbers.astype(np.int64) + 1),
        events.copy_of_facts(),
    )
    for name in ("day", "occurrence"):
        facts[name] = receipts[name]
    digests = "".join(map(xxh3_128_hexdigest, as_bytes(receipts))).encode()
    ids = np.frombuffer(digests, np.uint8).reshape(len(events), len(_PENDING))
    data, offsets = texts.buffer_of(events.table["body"])
    data, places = data.copy(), texts.places_of(data, _PENDING)
    windows = sliding_window_view(data, len(_PENDING), writeable=True)
    windows[places] = ids[offsets.searchsorted(places, "right") - 1]
    return events.with_facts(facts).with_texts("body", texts.from_buffer(data, offsets))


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


def _sought_among(events: Events, fates: Fates, is_skipped: Mask) -> Iterator[Found]:
    """Tell `find` of the events that count as sent, or are merged."""
    yield from found_among(events, fates == Fate.SENT, "sent")
    kind = "changed_rows_skipped"
    yield from found_among(events, is_skipped, "sent", kind, MEANINGS[kind])
    for fate, kind in MERGED.items():
        yield from found_among(events, fates == fate, "filtered", kind, MEANINGS[kind])
    message = "A later row has the same user or group."
    yield from found_among(events, fates == Fate.OUTDATED, "filtered", "outdated_profile", message)


class Screened(NamedTuple):
    goes: Mask
    """Which of the given events go on as they are."""
    rewritten: Events
    """The events that go on in another form."""
    letters: list[DeadLetter]


class FateHandler:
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
                self._tally.found += found_among(some, True, "held", reason, said)
                yield from some.letters(reason, said)

    def _count(
        self, origin: Origin, events: Events, fates: Fates, is_skipped: Mask, is_left: Mask
    ) -> None:
        tally = self._tally
        if count := int(np.sum(~is_left)):
            tally.files_with_events[origin.file] += count
        self._count_as_sent(origin, was_sent := (fates == Fate.SENT) | is_skipped)
        if np.any(events.facts["hints"] & Hint.IS_SOUGHT.value):
            tally.found += _sought_among(events, fates, is_skipped)
        tally.by_file[origin.file, "good"] += len(events)  # Each dead letter takes one off again.
        tally.by_file[origin.file, "known"] += int(np.sum(was_sent | np.isin(fates, list(MERGED))))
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

    def _count_as_sent(self, origin: Origin, was_sent: Mask) -> None:
        self._tally.already_sent += int(was_sent.sum())
        self._tally.by_input[origin.input, "already_sent"] += int(was_sent.sum())

    def _unless_sent(self, origin: Origin, alike: Events) -> Events:
        """Pass over lookalikes that an earlier run was told to send, under their new ids."""
        if self._ledger.resend:
            return alike
        was_sent = were_sent(self._ledger.lookup().look(alike.facts)[0])
        self._count_as_sent(origin, was_sent)
        self._tally.found += found_among(alike, was_sent, "sent")
        return alike.only(~was_sent)

    def _keep_held(self, events: Events) -> None:
        """Note held rows, as beside its earlier version one would look like another line item."""
        if self._journal:
            self._journal.mark_derived(Family.HELD, events)
            self._journal.write_if_due()
