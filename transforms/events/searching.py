"""The encoder of `find`. It marks the events of the rows that hold a value, for later stages.

A row that gives no event ends here, so this says why. It maps such a row again by itself, as the
counts of a whole set do not say which row they are about.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ampfill.transforms.core.arrays import Indexes
from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.doubts import MEANINGS
from ampfill.transforms.core.events import Events, Hint
from ampfill.transforms.core.rows import RowSet, Unparsed
from ampfill.transforms.core.search import Found, Sought, found_among, held
from ampfill.transforms.core.suppressed import Suppressed
from ampfill.transforms.events.encoder import Encoded, Encoder
from ampfill.transforms.events.mapping.loading import id_templates_of
from ampfill.transforms.events.people.mentions import without_theirs
from ampfill.transforms.events.settings import EventSettings

MOST_ROWS = 10_000
_FILTERING = (
    "deleted_rows",
    "profile_table",
    "vendor_table",
    "without_consent",
    "identify_skips_sync",
)
"""The kinds of mend that filter a row."""
_BY_MAPPING = "The mapping leaves this row out, by `where`, by its preset or in its code."


class _Aside(Encoder):
    """Maps a few rows apart from the run."""

    def _blame_the_mapping(self, rows: int) -> None:
        """A few rows say nothing about the mapping."""


class SearchingEncoder(Encoder):
    def __init__(self, settings: EventSettings, suppressed: Suppressed) -> None:
        super().__init__(settings, suppressed)
        self._sought, self._suppressed = Sought(settings.sought or ""), suppressed
        self._id_templates = id_templates_of(settings.mapping)
        self._aside = _Aside(settings, suppressed)
        unlimited = replace(settings, since=None, until=None)
        self._at_any_time = _Aside(unlimited, suppressed)
        self._of_any_device = _Aside(replace(unlimited, sample=None), suppressed)
        self._room = MOST_ROWS

    def _events_of(self, rows: RowSet) -> Events:
        events, tally = super()._events_of(rows), self._warn.tally
        at = np.flatnonzero(np.fromiter(map(self._sought.is_in_row, rows.rows), bool, len(rows)))
        at = self._of_others(rows, at)
        tally.rows_not_shown += max(len(at) - self._room, 0)
        at, self._room = at[: self._room], max(self._room - len(at), 0)
        if not len(at):
            return events
        together = self._aside.encode(rows.take(at))
        if together.letters or together.tally.filtered:
            found = {n: self._aside.encode(rows.take(np.array([n]))) for n in at.tolist()}
            at = np.array([n for n, alone in found.items() if not alone.tally.suppressed], np.intp)
            for number in at.tolist():
                tally.found += self._ended(rows.take(np.array([number])), found[number])
        if events:
            numbers = (events.facts["rank_low"] >> 8).astype(np.intp) - rows.rank[2]
            events.facts["hints"][np.isin(numbers, at)] |= Hint.IS_SOUGHT.value
        return events

    def _of_others(self, rows: RowSet, at: Indexes) -> Indexes:
        """Leave out the rows that a suppressed id names, even if they give no event."""
        if not (self._suppressed and len(at)):
            return at
        letters = [DeadLetter("map", "", "", rows.origin, row=row) for row in rows.take(at).rows]
        kept = without_theirs(letters, self._suppressed, self._id_templates)
        return at[[letter is not None for letter in kept]]

    def _ended(self, row: RowSet, alone: Encoded) -> Iterator[Found]:
        """Say what became of a row, if not all of it has become valid events."""
        yield from map(held, alone.letters)
        if alone.events or alone.letters:
            return
        for encoder, reason, flags in (
            (self._at_any_time, "outside_time_range", "--since and --until leave"),
            (self._of_any_device, "outside_sample", "--sample leaves"),
        ):
            if events := encoder.encode(row).events:
                events.facts["hints"] |= Hint.IS_SOUGHT.value
                found = found_among(events, True, "filtered", reason, f"{flags} this row out.")
                yield from (one._replace(may_have_receipt=True) for one in found)
                return
        kind = next((kind for kind in _FILTERING if alone.tally.warnings[kind]), "by_mapping")
        message = MEANINGS.get(kind, _BY_MAPPING)
        yield Found(row.origin, int(row.positions[0]), "filtered", kind, message)


def new_worker(
    settings: EventSettings, suppressed: Suppressed
) -> Callable[[RowSet | Unparsed], Encoded]:
    """Make the worker of a helper process, which need not import Beam."""
    return (Encoder if settings.sought is None else SearchingEncoder)(settings, suppressed).encode
