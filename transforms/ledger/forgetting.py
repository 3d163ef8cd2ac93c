"""Taking one run back from the ledger, once its events have been deleted at the destination."""

import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from ampfill.transforms.core.arrays import concat_records
from ampfill.transforms.core.clock import upload_hours
from ampfill.transforms.core.receipts import RECEIPT, Receipts, type_codes_of
from ampfill.transforms.ledger.folder import receipts_folder, sessions_folder
from ampfill.transforms.ledger.history import History
from ampfill.transforms.ledger.receipts.files import (
    SENT_EVENTS,
    Family,
    ReceiptFile,
    Sending,
    list_receipt_files,
)
from ampfill.transforms.ledger.receipts.in_flight import earlier_notes, notes_folder
from ampfill.transforms.ledger.receipts.upkeep import Repair
from ampfill.transforms.ledger.sends import Send, note_sends
from ampfill.transforms.runtime import storage

NO_CODE = -1
"""Stands for the type's code in a receipt that has none."""


@dataclass
class SentByRun:
    """What the receipts say of one run."""

    last_second: int = 0
    hours: set[int] = field(default_factory=set)
    by_code: Counter[int] = field(default_factory=Counter)
    """How many of its events have each code of a type."""
    by_day: Counter[int] = field(default_factory=Counter)
    may_hold_others: bool = False
    """Whether some of these receipts may have been earned in other runs' hours."""


def sent_by(ledger: str, run_id: str) -> SentByRun:
    found = SentByRun()
    for file in _files_of(ledger, run_id):
        for sending, receipts in file.read_sendings().items():
            if sending.run_id == run_id:
                found.last_second = max(found.last_second, sending.span.last)
                found.hours |= _hours_of(sending)
                found.may_hold_others |= bool(sending.other_hours)
                receipts = _each_once(file, receipts)
                found.by_code.update(_counted(_codes_of(receipts)))
                found.by_day.update(_counted(receipts["day"]))
    return found


def codes_by_run(ledger: str, hours: set[int]) -> dict[str, set[int]]:
    """For each run that uploaded in these hours, find the codes of the types that it sent then."""
    found: dict[str, set[int]] = defaultdict(set)
    for file in _sent_files(ledger):
        if any(hours & _hours_of(one) for one in file.read_only_sendings()):
            for sending, receipts in file.read_sendings().items():
                if hours & _hours_of(sending):
                    found[sending.run_id].update(_counted(_codes_of(receipts)))
    return found


def forget_run(ledger: str, run_id: str, sent: SentByRun, own_id: str) -> None:
    """Take a run's receipts back. If that is cut off, doing it again finishes it."""
    if sent.by_day:
        note_sends(ledger, [Send(own_id, "", int(time.time()), dict(sent.by_day), run_id)])
    repair = Repair(ledger, own_id)
    for file in _files_of(ledger, run_id):
        parts = file.read_sendings().items()
        repair.forget_occurrences(
            concat_records([some for one, some in parts if one.run_id == run_id], RECEIPT)
        )
        repair.forget(
            file, {one: (some, np.full(len(some), one.run_id == run_id)) for one, some in parts}
        )
    in_flight = earlier_notes(notes_folder(receipts_folder(ledger)), run_id)
    if not (_sent_files(ledger) or len(in_flight)):
        # No event is left for another mapping to double, or for a session to go on from.
        History(ledger, own_id).reopen(keeps_events=False)
        sessions = storage.files_in(sessions_folder(ledger))
        storage.delete(*(entry.path for entry in sessions))


def _sent_files(ledger: str) -> list[ReceiptFile]:
    files = list_receipt_files(receipts_folder(ledger))
    return [file for file in files if file.family in SENT_EVENTS]


def _files_of(ledger: str, run_id: str) -> list[ReceiptFile]:
    """List the files with a run's receipts. A merged one bears the name of a later run."""
    files = _sent_files(ledger)
    return [file for file in files if any(s.run_id == run_id for s in file.read_only_sendings())]


def _hours_of(sending: Sending) -> set[int]:
    return {*upload_hours(*sending.span), *sending.other_hours}


def _each_once(file: ReceiptFile, receipts: Receipts) -> Receipts:
    """A receipt with no occurrence is stored in both families."""
    return receipts.compress((receipts["occurrence"] != 0) | (file.family is Family.CONTENT))


def _codes_of(receipts: Receipts) -> Receipts:
    return np.where(receipts["occurrence"] == 0, NO_CODE, type_codes_of(receipts))


def _counted(numbers: Receipts) -> dict[int, int]:
    values, counts = np.unique(numbers, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))
