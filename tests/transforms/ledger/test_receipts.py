from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.ledger.receipts.journal import Journal
from ampfill.transforms.ledger.receipts.lookup import ReceiptLookup, Standing
from ampfill.transforms.ledger.receipts.upkeep import count_sent_events, merge_small_files
from ampfill.transforms.runtime import storage
from tests.support import T0, Mapped, row, rows

EVENTS = Mapped([row(n, devices=700, time=T0 + n % 9 * 86_400_000) for n in range(20_000)]).batch


def record(events, folder="receipts", run_id="earlier"):
    journal = Journal(storage.absolute(folder), run_id)
    journal.record(events)
    journal.write()
    return journal


def lookup(folder="receipts", partitions=1):
    return ReceiptLookup(storage.absolute(folder), "now", partitions)


def unsent(finder, events):
    """Their numbers."""
    standings, _ = finder.look(events.facts)
    return (events.facts["position"][standings == Standing.UNKNOWN] - 1).tolist()


@settings(max_examples=8)
@given(partitions=st.integers(1, 40), every=st.integers(2, 5))
def test_receipts_hold_for_any_number_of_partitions(tmp_path_factory, partitions, every):
    folder = str(tmp_path_factory.mktemp("receipts"))
    record(EVENTS.take(np.arange(0, 20_000, every)), folder)
    left = unsent(lookup(folder, partitions), EVENTS)
    assert left == [n for n in range(20_000) if n % every]


def test_a_journal_keeps_one_file_and_small_files_are_merged():
    journal = record(EVENTS[:10])
    journal.record(EVENTS[10:20])
    journal.write()
    assert len(list(Path("receipts").iterdir())) == 1
    for start in range(20, 200, 20):
        record(EVENTS[start : start + 20])
    early_reader = lookup()
    assert unsent(early_reader, Mapped(rows(1, time=T0 - 10**9)).batch)
    merge_small_files(storage.absolute("receipts"), "later")
    assert len(list(Path("receipts").iterdir())) == 1
    assert unsent(early_reader, EVENTS[:300]) == list(range(200, 300))
    record(EVENTS[150:250])
    assert count_sent_events(storage.absolute("receipts")) == 250


def test_only_the_days_asked_about_are_read_and_damage_there_stops_the_run():
    record(EVENTS)
    [file] = Path("receipts").iterdir()
    data = bytearray(file.read_bytes())
    data[-1_000] ^= 1
    file.write_bytes(data)
    assert unsent(lookup(), EVENTS.take(np.arange(0, 20_000, 9))) == []
    with pytest.raises(RunStopped, match="damaged"):
        unsent(lookup(), EVENTS.take(np.arange(8, 20_000, 9)))


def test_a_receipt_is_written_two_seconds_after_its_acknowledgement():
    now = 0.0
    journal = Journal(storage.absolute("receipts"), "earlier", clock=lambda: now)
    journal.record(EVENTS[:10])
    now = 1.9
    journal.record(EVENTS[10:20])
    journal.write_if_due()
    assert unsent(lookup(), EVENTS[:20]) == list(range(20))
    now = 2.0
    journal.write_if_due()
    journal.wait()
    assert unsent(lookup(), EVENTS[:20]) == []
