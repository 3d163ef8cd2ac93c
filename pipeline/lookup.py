"""For `find`: adding what earlier runs have stored to what the stages say of the sought rows.

The stages know what a `send` would do now. Only the receipts know which run sent an event, and only
the dead letters know that the destination refused one.
"""

import contextlib
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ampfill.pipeline.config.options import Options
from ampfill.pipeline.config.run_record import inherited_flags
from ampfill.pipeline.config.settings import event_settings
from ampfill.pipeline.job import Job
from ampfill.pipeline.stored import (
    Letters,
    StoredRun,
    id_of,
    letters_of,
    numbered_letters,
    runs_in,
)
from ampfill.transforms.core import jsontext
from ampfill.transforms.core.arrays import indexes_of
from ampfill.transforms.core.clock import started_at
from ampfill.transforms.core.dead_letters import DeadLetter, source_of
from ampfill.transforms.core.doubts import REPEATS
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.receipts import RECEIPT, occurrences_of
from ampfill.transforms.core.scalars import utc_text
from ampfill.transforms.core.search import Found, Status, held
from ampfill.transforms.events.encoder import Encoder
from ampfill.transforms.events.people.mentions import (
    ERASED,
    distinctive_ids_in,
    without,
)
from ampfill.transforms.events.people.sensitive import without_secrets
from ampfill.transforms.ledger.folder import receipts_folder
from ampfill.transforms.ledger.receipts.lookup import sendings_of
from ampfill.transforms.read.files.input import FileInput, sets_in
from ampfill.transforms.read.files.replay import DEAD_LETTER_FILES, Selection
from ampfill.transforms.runtime import storage

_IN_FLIGHT = "A run was cut off while it was sending this event, so it may have arrived."


class RowReport(msgspec.Struct, kw_only=True):
    """What became of one event of a row, or of a row that gives none."""

    input: str | None
    source: dict[str, Any]
    status: Status
    reason: str | None
    message: str | None
    run_id: str | None = None
    """The run that sent it, or that made its open dead letter."""
    sent_at: str | None = None
    event: Any = None


class _StoredLetter(NamedTuple):
    letter: DeadLetter
    path: str
    line: int

    @property
    def run_id(self) -> str:
        return storage.name_of(self.path.rsplit("/", 2)[0])


class Lookup:
    def __init__(self, job: Job) -> None:
        self._output, self._ledger = job.output, job.ledger
        self._read: dict[str, dict[int, DeadLetter]] = {}

    def reports(self, found: list[Found]) -> list[RowReport]:
        found = sorted(found, key=_place)
        known = [pair for one in found for pair in self._with_letters(self._as_repeat(one))]
        receipts = b"".join(one.receipt or bytes(RECEIPT.itemsize) for one, _ in known)
        asked = np.frombuffer(receipts, RECEIPT)
        sendings = sendings_of(receipts_folder(self._ledger.folder), asked)
        in_flight = np.isin(asked["low"], self._ledger.notes_in_flight()["low"]).tolist()
        reports = []
        for (one, run_id), sending, may_have_arrived in zip(
            known, sendings, in_flight, strict=True
        ):
            if one.status == "yet_to_go" and may_have_arrived and not one.reason:
                one = one._replace(reason="may_have_arrived", message=_IN_FLIGHT)
            report = self._report(one, run_id)
            if sending and one.may_have_receipt:
                report.status, report.reason, report.message = "sent", None, None
                report.run_id, report.sent_at = sending.run_id, utc_text(sending.span.last * 1000)
            reports.append(report)
        return reports

    def _report(self, found: Found, run_id: str | None) -> RowReport:
        event = jsontext.loads(found.event) if isinstance(found.event, bytes) else found.event
        shown = [without_secrets(event), found.message]
        # Another person's event may name a suppressed one, as a referrer.
        named = distinctive_ids_in(shown, self._ledger.suppressed())
        event, message = without(shown, named, ERASED)
        return RowReport(
            input=found.origin.input or None,
            source=source_of(found.origin, found.position),
            status=found.status,
            reason=found.reason or None,
            message=message or None,
            run_id=run_id,
            event=event,
        )

    @cached_property
    def _runs(self) -> list[StoredRun]:
        return runs_in(self._output)

    @cached_property
    def _letters(self) -> Letters:
        return letters_of(self._runs, self._ledger.folder)

    def _stored(self, number: int) -> _StoredLetter:
        entry = self._letters.table[number]
        path, line = list(self._letters.names)[entry["file"]], int(entry["line"])
        if path not in self._read:
            self._read[path] = dict(numbered_letters(path))
        return _StoredLetter(self._read[path][line], path, line)

    def _as_repeat(self, found: Found) -> Found:
        """A finished file is not judged again, so a repeat in it passes for the row that went."""
        if found.status != "sent":
            return found
        table = self._letters.table
        is_near = occurrences_of(table) == occurrences_of(np.frombuffer(found.receipt, RECEIPT))
        at = indexes_of(is_near & self._letters.having("source", [found.origin.file]))
        for number in at[table["file"][at] == table["file"][at[-1:]]].tolist():
            letter = self._stored(number).letter
            if letter.reason in REPEATS and _place(held(letter)) == _place(found):
                return held(letter)._replace(
                    receipt=letter.receipt, letter=None, may_have_receipt=True
                )
        return found

    def _with_letters(self, found: Found) -> list[tuple[Found, str | None]]:
        """Correct a finding by its stored dead letter, and name the run of one that is open."""
        own = found.letter or DeadLetter("deliver", "", "", found.origin, receipt=found.receipt)
        at = indexes_of(self._letters.table["id"] == np.uint64(id_of(own)))
        if not (len(at) and found.status in ("held", "yet_to_go")):
            return [(found, None)]
        stored = self._stored(at[-1])
        if self._letters.is_open[at[-1]]:
            reason, message = stored.letter.reason, stored.letter.message
            return [(found._replace(status="held", reason=reason, message=message), stored.run_id)]
        was_replayed = found.letter and self._letters.was_replayed[at[-1]]
        replayed = self._as_replayed(found, stored) if was_replayed else []
        return [pair for one in replayed for pair in self._with_letters(one)] or [(found, None)]

    def _as_replayed(self, found: Found, letter: _StoredLetter) -> list[Found]:
        """Make the events that a replay made of a row, under its own flags and mapping."""
        (_, path, line), run_id = letter, letter.run_id
        replays = [
            (run.run_id, run.record)
            for run in self._runs
            if run.record and run.record.replayed and run_id in run.record.replayed.runs
        ]
        lines = {path: Selection(np.array([line]), 0, 0)}
        source = FileInput(patterns=(path,), settings=DEAD_LETTER_FILES, letters=lines)
        for replay_id, record in replays:
            stored = record.settings_of(found.origin.input)
            # The mapping may have been a function, or need a module that no run stores.
            with contextlib.suppress(UsageError):
                options = Options(**inherited_flags(stored))
                settings = event_settings(
                    options, stored.mapping, int(started_at(replay_id) * 1000)
                )
                encoder = Encoder(replace(settings, date_order=options.date_order))
                for rows in sets_in(source, storage.walk(path)):
                    if events := encoder.encode(rows).events:
                        return [
                            found._replace(
                                event=one.event,
                                receipt=one.receipt,
                                letter=None,
                                may_have_receipt=True,
                            )
                            for one in events.letters("", "")
                        ]
        return []


def _place(found: Found) -> tuple[str, str, str, int]:
    return found.origin.input, found.origin.file, found.origin.member or "", found.position or 0
