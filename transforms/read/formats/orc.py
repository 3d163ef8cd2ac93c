"""ORC, a stripe at a time, so that one bad stripe costs only its own rows."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ampfill.transforms.read.formats.arrow import FAILURES, ToRows, first_line, table_of, unparsed
from ampfill.transforms.read.formats.file_part import ROWS_PER_SET, FilePart, Item
from ampfill.transforms.read.formats.parquet import in_usual_sizes
from ampfill.transforms.read.streams.compression import random_access
from ampfill.transforms.read.streams.stream import Stream


def recognises(head: bytes) -> bool:
    return head.startswith(b"ORC") and b"\0" in head


def read(stream: Stream, part: FilePart, to_rows: ToRows = unparsed) -> Iterator[Item]:
    from pyarrow import orc

    with random_access(stream) as file:
        try:
            stored = orc.ORCFile(file)
            table = table_of(stored.schema)
        except FAILURES as error:
            yield part.damage(f"its footer cannot be read: {first_line(error)}", "row", 1)
            return
        next_row = 1
        for number in range(stored.nstripes):
            try:
                stripe = stored.read_stripe(number)
            except FAILURES as error:
                yield part.damage(
                    f"stripe {number + 1} is lost: {first_line(error)}", "row", next_row
                )
                continue
            for start in range(0, stripe.num_rows, ROWS_PER_SET):
                # A copy, as a slice would carry the whole stripe with it to another process.
                for batch in in_usual_sizes(pa.concat_batches([stripe.slice(start, ROWS_PER_SET)])):
                    yield to_rows(batch, table, next_row + np.arange(batch.num_rows), part)
                    next_row += batch.num_rows
