"""For `find`: adding what earlier runs have stored to what the stages say of the sought rows.

The stages know what a `send` would do now. Only the receipts know which run sent an event, and only
the dead letters know that the destination refused one.
"""

import contextlib
from dataclasses import replace
from functools import cached_property
from typing import Any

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
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.receipts import RECEIPT
from ampfill.transforms.core.scalars import utc_text
from ampfill.transforms.core.search import Found, Status
from ampfill.transforms.events.encoder import Encoder
from ampfill.transforms.events.people.mentions import (
    ERASED,
    is_distinctive,
    named_in,
    texts_in,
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


class Lookup:
    def __init__(self, job: Job) -> None:
        self._output, self._ledger = job.output, job.ledger
        self._read: dict[str, dict[int, DeadLetter]] = {}

    def reports(self, found: list[Found]) -> list[RowReport]:
        found = sorted(found, key=_place)
        known = [pair for one in found for pair in self._with_letters(one)]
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
        named = named_in(texts_in(shown), self._ledger.suppressed())
        event, message = without(shown, set(filter(is_distinctive, named)), ERASED)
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

    def _with_letters(self, found: Found) -> list[tuple[Found, str | None]]:
        """Correct a finding by its stored dead letter, and name the run of one that is open."""
        if found.status not in ("held", "yet_to_go"):
            return [(found, None)]
        letter = found.letter or DeadLetter("deliver", "", "", found.origin, receipt=found.receipt)
        letters = self._letters
        at = indexes_of(letters.table["id"] == np.uint64(id_of(letter)))
        if not len(at):
            return [(found, None)]
        path, line = (
            list(letters.names)[letters.table["file"][at[-1]]],
            letters.table["line"][at[-1]],
        )
        run_id = storage.name_of(path.rsplit("/", 2)[0])
        if letters.is_open[at[-1]]:
            if path not in self._read:
                self._read[path] = dict(numbered_letters(path))
            stored = self._read[path][int(line)]
            return [
                (
                    found._replace(status="held", reason=stored.reason, message=stored.message),
                    run_id,
                )
            ]
        if found.letter and letters.was_replayed[at[-1]]:
            replayed = self._as_replayed(found, run_id, path, int(line))
            return [pair for one in replayed for pair in self._with_letters(one)] or [(found, None)]
        return [(found, None)]

    def _as_replayed(self, found: Found, run_id: str, path: str, line: int) -> list[Found]:
        """Make the events that a replay made of a row, under its own flags and mapping."""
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
