from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import T0, Mapped, row, rows
from transforms.core.errors import RunStopped
from transforms.core.receipt import SLOTS, partitions_of, slots_in
from transforms.ledger.journal import Journal, merge_small_files
from transforms.ledger.lookup import ReceiptLookup
from transforms.runtime import storage

EVENTS = Mapped([row(n, devices=700, time=T0 + n % 9 * 86_400_000) for n in range(20_000)]).encoded
ALL = range(SLOTS)


def record(events, folder="receipts", run_id="earlier"):
    journal = Journal(storage.absolute(folder), run_id)
    journal.record(events)
    journal.write()
    return journal


def lookup(folder="receipts"):
    return ReceiptLookup(storage.absolute(folder), "now")


@given(partitions=st.integers(1, 40), every=st.integers(2, 5))
def test_receipts_hold_for_any_number_of_partitions(tmp_path_factory, partitions, every):
    folder = str(tmp_path_factory.mktemp("receipts"))
    record(EVENTS[::every], folder)
    finder, groups = lookup(folder), {}
    for partition, event in zip(partitions_of(EVENTS, partitions), EVENTS, strict=True):
        groups.setdefault(partition, []).append(event)
    unsent = [
        e for p, group in groups.items() for e in finder.unsent(slots_in(p, partitions), group)
    ]
    assert sorted(event.position - 1 for event in unsent) == [n for n in range(20_000) if n % every]


def test_a_journal_keeps_one_file_and_small_files_are_merged():
    journal = record(EVENTS[:10])
    journal.record(EVENTS[10:20])
    journal.write()
    assert len(list(Path("receipts").iterdir())) == 1
    for start in range(20, 200, 20):
        record(EVENTS[start : start + 20])
    early_reader = lookup()
    assert early_reader.unsent(ALL, Mapped(rows(1, time=T0 - 10**9)).encoded)
    merge_small_files(storage.absolute("receipts"), "later")
    assert len(list(Path("receipts").iterdir())) == 1
    assert early_reader.unsent(ALL, EVENTS[:300]) == EVENTS[200:300]


def test_only_the_days_asked_about_are_read_and_damage_there_stops_the_run():
    record(EVENTS)
    [file] = Path("receipts").iterdir()
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    assert lookup().unsent(ALL, EVENTS[::9]) == []
    with pytest.raises(RunStopped, match="damaged"):
        lookup().unsent(ALL, EVENTS[8::9])


def test_a_receipt_is_written_two_seconds_after_its_acknowledgement():
    now = 0.0
    journal = Journal(storage.absolute("receipts"), "earlier", clock=lambda: now)
    journal.record(EVENTS[:10])
    now = 1.9
    journal.record(EVENTS[10:20])
    journal.write_if_due()
    assert lookup().unsent(ALL, EVENTS[:20]) == EVENTS[:20]
    now = 2.0
    journal.write_if_due()
    assert lookup().unsent(ALL, EVENTS[:20]) == []
