from contextlib import closing

import numpy as np
import pytest

from ampfill.transforms.core.receipts import SLOTS
from ampfill.transforms.runtime import spill

RECORD = np.dtype([("slot", "u2"), ("number", "u4")])


@pytest.mark.parametrize("held_bytes", [600, 10**9])
def test_a_shuffle_gives_each_slots_records_together_and_in_order(monkeypatch, held_bytes):
    monkeypatch.setattr(spill, "_HELD_BYTES", held_bytes)
    records = np.zeros(5_000, RECORD)
    records["slot"] = np.random.default_rng(1).integers(0, 300, 5_000) * (SLOTS // 300)
    records["number"] = np.arange(5_000)
    with closing(spill.Shuffle(RECORD)) as shuffle:
        for part in np.split(records, 100):
            shuffle.add(part)
        ranges = list(shuffle.by_slots(at_once=400))
    assert (len(ranges) > 5) == (held_bytes == 600)
    assert all(slot in slots for slots, some in ranges for slot in some["slot"].tolist())

    def by_slot(some):
        return some[np.argsort(some["slot"], kind="stable")].tolist()

    assert by_slot(np.concatenate([some for _, some in ranges])) == by_slot(records)
