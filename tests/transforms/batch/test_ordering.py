import pickle
import random

from tests.support import Mapped, rows
from transforms.batch.ordering import sorted_by_time
from transforms.core.chunk import Chunk, pack_by_partition


def test_a_partition_larger_than_memory_is_sorted_through_disk():
    given = rows(5_000)
    random.Random(1).shuffle(given)
    events = Mapped(given, ordered=True).encoded
    chunks = [
        pickle.loads(pickle.dumps(Chunk([piece.data]))) for piece in pack_by_partition(events, 1)
    ]
    offered = [event for part in sorted_by_time(chunks, run_bytes=900_000) for event in part]
    assert offered == sorted(events, key=lambda event: event.time)
