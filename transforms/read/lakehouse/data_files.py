"""Reading the live rows of a table's data file."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from transforms.core.records import DeadLetter
from transforms.read.files.ranges import FileRange, read_stored
from transforms.read.formats.file_part import FilePart, Item, ReadSettings
from transforms.read.formats.flags import with_other_flags
from transforms.read.formats.orc import read as read_orc
from transforms.read.formats.parquet.batches import (
    FAILURES,
    Table,
    first_line,
    lost,
    table_of,
    unparsed,
)
from transforms.read.formats.parquet.reader import read as read_parquet
from transforms.read.lakehouse.fields import Field, under_fields
from transforms.read.lakehouse.snapshot import DataFile, Opener, Positions
from transforms.read.streams.stream import StoredFile, Stream, Unreachable

_READERS = {"parquet": read_parquet, "orc": read_orc}
_IF_VACUUMED = " If it was vacuumed in mid-run, the next run finds its rows in the newer files."


def read_data_file(
    span: FileRange,
    fields: tuple[Field, ...],
    open_file: Opener,
    settings: ReadSettings,
    on_progress: Callable[[int], None],
) -> Iterator[Item]:
    read = partial(_live_rows, span.details, fields, open_file)
    for item in read_stored(span, settings, on_progress, read, open_file):
        if isinstance(item, DeadLetter) and item.reason == "unreadable_file":
            item.message += _IF_VACUUMED
        elif isinstance(item, DeadLetter) and item.reason == "damaged_file":
            item.retryable = True  # The table would not show that it has been restored.
        yield item


def _live_rows(
    file: DataFile, fields: tuple[Field, ...], open_file: Opener, stored: StoredFile, part: FilePart
) -> Iterator[Item]:
    try:
        lists = [one.positions(open_file) for one in file.deletes]
    except ValueError as error:
        cause = f"the list of its deleted rows cannot be read: {first_line(error)}"
        yield part.damage(cause, "offset", part.start)
        return
    except Exception as error:  # The GCS client's errors share no base class with OSError.
        raise Unreachable from error
    deleted = np.unique(np.concatenate([np.empty(0, np.int64), *lists]))
    to_rows = partial(_without_deleted, fields, file, deleted)
    items = _READERS[file.format](Stream(stored.read, stored), part, to_rows)
    for item in with_other_flags(items, part, ()):
        # ORC does not say how many rows a lost stripe had, so later ones could be the deleted.
        if isinstance(item, DeadLetter) and file.format == "orc" and len(deleted):
            item.message += " Its later rows were not read."
            yield item
            return
        yield item


def _without_deleted(
    fields: tuple[Field, ...],
    file: DataFile,
    deleted: Positions,
    batch: pa.RecordBatch,
    _: Table,
    numbers: Positions,
    part: FilePart,
) -> Item:
    """`numbers` count from 1, and have no gaps."""
    first, last = int(numbers[0]), int(numbers[-1])
    try:
        if len(here := deleted[slice(*deleted.searchsorted([first - 1, last]))]):
            is_live = np.ones(len(numbers), bool)
            is_live[here - (first - 1)] = False
            batch, numbers = batch.filter(is_live), numbers[is_live]
        batch = under_fields(batch, fields, file.partition)
    except FAILURES as error:
        return lost(part, first, last, error)
    return unparsed(batch, table_of(batch.schema), numbers, part)
