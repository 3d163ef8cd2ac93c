"""For each correction, the days of the events that were sent before it was made."""

import numpy as np

from transforms.core.arrays import Flags, places_in
from transforms.core.corrections import Correction, Marks, no_marks
from transforms.core.receipt import DAYS
from transforms.ledger.receipts.files import Family, ReceiptFile, list_receipt_files
from transforms.runtime import storage

Spans = list[tuple[int, int]]
"""Each with its first and its last day."""


def noted_for_all(noted: dict[str, Spans], receipts: str) -> dict[str, Spans]:
    """A correction that is new to a ledger comes after every receipt in it."""
    if not (new := [one for one in Correction if one.name not in noted]):
        return noted

    def spans() -> tuple[Spans, Spans]:
        files = [one for one in list_receipt_files(receipts) if one.family is not Family.PROFILES]
        first = [one for one in files if one.family is Family.FIRST_RELEASE]
        return _spans_of(_days_in(files)), _spans_of(_days_in(first))

    every, of_version_1 = storage.retrying_vanished(spans)
    return noted | {
        str(one.name): of_version_1 if one is Correction.other_value else every for one in new
    }


def held_marks(noted: dict[str, Spans]) -> Marks:
    """By day, the corrections whose rows are held. One may move a row to the next day."""
    marks = no_marks(DAYS)
    for name, spans in noted.items():
        for first, last in spans:
            marks[max(first - 1, 0) : last + 2] |= Correction[name].value
    return marks


def _days_in(files: list[ReceiptFile]) -> Flags:
    days = np.zeros(DAYS, bool)
    for file in files:
        days[[file.first_day, file.last_day]] = True
    for file in files:
        if not days[file.first_day : file.last_day].all():
            days[file.read()["day"]] = True
    return days


def _spans_of(days: Flags) -> Spans:
    edges = places_in(np.diff(days, prepend=False, append=False)).tolist()
    return [(first, stop - 1) for first, stop in zip(edges[::2], edges[1::2], strict=True)]
