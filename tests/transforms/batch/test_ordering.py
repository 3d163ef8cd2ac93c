import pickle
import random
from itertools import groupby

from ampfill.transforms.batch import sorted_by_time
from tests.support import Mapped, one_by_one, rows


def test_a_partition_larger_than_memory_is_sorted_through_disk():
    given = rows(15_000)
    random.Random(1).shuffle(given)
    mapped = Mapped(given)
    chunks = [pickle.loads(pickle.dumps(part)) for part in mapped.batch.in_parts(500, 10**6)]
    offered = [event for part in sorted_by_time(chunks, 1_900_000) for event in one_by_one(part)]
    by_device = [list(some) for _, some in groupby(offered, lambda event: event.key)]
    assert (len(by_device), sorted(offered)) == (50, sorted(mapped.encoded))
    assert all(some == sorted(some, key=lambda event: event.time) for some in by_device)
