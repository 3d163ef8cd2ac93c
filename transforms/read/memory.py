"""A table in a program's memory, as a run's input: a DataFrame, an Arrow stream or dicts.

It is read once, a batch at a time, on the thread that passed it, because a generator may hold a
connection that allows no other. The batches wait in the spool, from where the pipeline takes them.
"""

import json
import pickle
import sys
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, takewhile
from typing import Any

import apache_beam as beam
import cramjam
import numpy as np
import pyarrow as pa
from xxhash import xxh32_hexdigest

from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.doubts import Notice
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import show
from ampfill.transforms.core.rows import RowSet, Unparsed, keys_of
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.read.formats import arrow
from ampfill.transforms.read.formats.file_part import (
    BYTES_PER_SET,
    LINES_PER_SET,
    ROWS_PER_SET,
    FilePart,
    ReadSettings,
)
from ampfill.transforms.read.formats.json_lines import parse_block
from ampfill.transforms.read.formats.json_rows import SAMPLED_ROWS
from ampfill.transforms.read.input import InputRequest
from ampfill.transforms.read.objects import Keys, Notes, is_row, line_of, value_of
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.spool import Spool, SpoolRef
from ampfill.transforms.runtime.stage import Outputs, StageFn, StageTransform, run_stage
from ampfill.transforms.runtime.storage import Entry

MEMORY_SCHEME = "memory://"
_MOST_BYTES_IN_A_JOB = 5_000_000
_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}

_Piece = tuple[Unparsed, int]
"""Some rows, and how many they are."""


class MemoryTable:
    """What a program passed as `input`. Raises UsageError if that is no table."""

    def __init__(self, given: Any) -> None:
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(given, pandas.DataFrame):
            frame = _with_named_index(given)
            columns, self._pieces = list(frame.columns), partial(_of_frame, frame)
        elif hasattr(given, "__arrow_c_stream__"):
            reader = _reader_of(given)
            columns, self._pieces = reader.schema.names, partial(_of_stream, reader)
        else:
            columns, rows = _first_keys(given)
            self._pieces = partial(_of_objects, rows)
        # Tables with other columns are other inputs to the ledger, and may have other mappings.
        digest = xxh32_hexdigest(ascii(sorted(map(str, columns))).encode())
        self.address = f"{MEMORY_SCHEME}table-{digest}"

    def open(self, request: InputRequest) -> "MemoryInput":
        if request.needs_positions:
            raise UsageError("Rows in memory have no file for `identical_rows: keep`. Use `key`.")
        if request.query or request.database or request.cursor_column or request.lookback:
            raise UsageError("A table in memory takes no query, database or cursor. Remove that.")
        spool, refs, rows, size = request.spool, [], 0, 0
        assert spool
        for piece, count in self._pieces(FilePart(self.address, ReadSettings()), request.limit):
            data = bytes(cramjam.lz4.compress_block(pickle.dumps(piece, 5)))
            refs.append(spool.put(data))
            rows, size = rows + count, size + len(data)
            if size > _MOST_BYTES_IN_A_JOB and not spool.is_in_process:
                raise UsageError(
                    "On this runner a table in memory travels inside the job, so it must be under "
                    f"{_MOST_BYTES_IN_A_JOB:,} bytes. Save it as Parquet, and pass that path."
                )
        return MemoryInput(self.address, spool, tuple(refs), None if request.limit else rows)


def _first_keys(given: Any) -> tuple[list[Any], Iterator[Any]]:
    """Return the first row's keys, and all the rows."""
    if isinstance(given, Iterable) and not isinstance(given, Mapping | bytes):
        rows = iter(given)
        first = list(islice(rows, 1))
        if all(map(is_row, first)):
            return [key for row in first for key in _keys_in(row)], chain(first, rows)
    advice = " Call its collect() first." * hasattr(given, "collect")
    raise UsageError(
        "`input` takes paths, a DataFrame, an Arrow stream or an iterable of dicts, and this "
        f"{type(given).__name__} is none of those.{advice}"
    )


def _keys_in(row: Any) -> Iterable[Any]:
    return row if isinstance(row, Mapping) else [type(row).__name__]


def _of_objects(rows: Iterator[Any], part: FilePart, limit: int | None) -> Iterator[_Piece]:
    numbered = enumerate(islice(rows, limit), start=1)
    while True:
        lines, letters, shapes, notes, size = [], [], dict[Keys, None](), Notes(), 0
        for number, row in numbered:
            if isinstance(written := line_of(row, notes, part, number), DeadLetter):
                letters.append(written)
                written = b"", ()  # A blank line keeps the numbers of the rows after it.
            lines.append(written[0])
            shapes[written[1]] = None
            if (size := size + len(written[0])) >= BYTES_PER_SET or len(lines) >= LINES_PER_SET:
                break
        if not lines:
            return
        block, first = b"\n".join([*lines, b""]), number + 1 - len(lines)
        keys = keys_of(map(dict.fromkeys, shapes))
        parse = Unparsed(partial(parse_block, block, 0, first, part, "row", keys))
        yield _piece(parse, first, notes, letters), len(lines)


def _reader_of(given: Any) -> pa.RecordBatchReader:
    try:
        return pa.RecordBatchReader.from_stream(given)
    except pa.ArrowException as error:
        raise UsageError(
            f"`input` is a {type(given).__name__} that gives no table: {arrow.first_line(error)}. "
            "Pass a DataFrame or a Table."
        ) from None


def _of_stream(reader: pa.RecordBatchReader, part: FilePart, limit: int | None) -> Iterator[_Piece]:
    table, first = arrow.table_of(reader.schema), 1
    for batch in _even_batches(reader, limit):
        yield _of_batch(batch, table, part, first, Notes())
        first += len(batch)


def _even_batches(reader: pa.RecordBatchReader, limit: int | None) -> Iterator[pa.RecordBatch]:
    """Cut large batches and join small ones. Each is a copy, as a slice would pickle whole."""
    held, left = list[pa.RecordBatch](), sys.maxsize if limit is None else limit
    rows = size = 0
    for batch in reader:
        step = min(ROWS_PER_SET, 1 + len(batch) * BYTES_PER_SET // (1 + batch.nbytes))
        batch, left = batch[:left], max(left - len(batch), 0)
        for start in range(0, len(batch), step):
            held.append(_plain(batch[start : start + step]))
            rows, size = rows + len(held[-1]), size + held[-1].nbytes
            if 2 * rows >= ROWS_PER_SET or 2 * size >= BYTES_PER_SET:
                yield pa.concat_batches(held)
                held, rows, size = [], 0, 0
        if not left:
            break
    if held or left == (limit or sys.maxsize):  # With no rows, the columns can still be checked.
        yield pa.concat_batches(held) if held else pa.RecordBatch.from_pylist([], reader.schema)


def _plain(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Replace views and dictionaries, of which even a few rows hold on to all the values."""
    for decodes in (False, True):  # Arrow cannot decode a dictionary of views in one step.
        batch = batch.cast(pa.schema(_plain_type(pa.struct(batch.schema), decodes)))
    return batch


def _plain_type(kind: pa.DataType, decodes: bool) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        values = _plain_type(kind.value_type, decodes)
        return values if decodes else pa.dictionary(kind.index_type, values)
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_plain_type(field.type, decodes)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.large_list(_plain_type(kind.value_type, decodes))
    return _WITHOUT_VIEWS.get(kind, kind)


def _with_named_index(frame: Any) -> Any:
    """Make columns of an index that has names. One without only says where a row stands."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _of_frame(frame: Any, part: FilePart, limit: int | None) -> Iterator[_Piece]:
    """Read a pandas DataFrame. Its own Arrow stream would copy it all, and refuse mixed cells."""
    frame, names = frame.iloc[:limit], list(map(str, frame.columns))
    for start in range(0, len(frame) or 1, LINES_PER_SET):
        notes, some = Notes(), frame.iloc[start : start + LINES_PER_SET]
        arrays = [_array_of(name, cells, notes) for name, cells in some.items()]
        batch = pa.concat_batches([_plain(pa.RecordBatch.from_arrays(arrays, names))])
        table = arrow.table_of(batch.schema)
        dtypes = zip(table.names, some.dtypes, strict=True)
        written = frozenset(name for name, dtype in dtypes if _holds_objects(dtype))
        yield _of_batch(batch, table._replace(written=written), part, start + 1, notes)


def _holds_objects(dtype: Any) -> bool:
    return bool(dtype.kind == "O" and dtype.name not in ("str", "string"))


def _array_of(name: object, cells: Any, notes: Notes) -> pa.Array:
    """Convert a column. Python objects are written as JSON, as they may be of several types."""
    try:
        if not _holds_objects(cells.dtype):
            return pa.table([pa.array(cells)], [""])[0].combine_chunks()
        values = cells.astype(object).where(cells.notna(), None).tolist()
        return pa.array([json.dumps(value_of(one, notes)) for one in values], pa.large_string())
    except (TypeError, ValueError, RecursionError, pa.ArrowException) as error:
        raise UsageError(
            f"The column {show(name)} cannot be read: {str(error)[:200]}. Convert it or drop it."
        ) from None


def _of_batch(
    batch: pa.RecordBatch, table: arrow.ArrowTable, part: FilePart, first: int, notes: Notes
) -> _Piece:
    rows = arrow.unparsed(batch, table, first + np.arange(len(batch)), part)
    return _piece(rows, first, notes, []), len(batch)


def _piece(rows: Unparsed, first: int, notes: Notes, letters: list[DeadLetter]) -> Unparsed:
    return Unparsed(partial(_parsed, rows, first, notes, letters))


def _parsed(
    rows: Unparsed, first: int, notes: Notes, letters: list[DeadLetter]
) -> Iterator[RowSet | DeadLetter | Notice]:
    for item in rows.parse():
        if isinstance(item, RowSet):
            item.rank, item.notes, notes = (0, 0, first), Notes(item.notes) + notes, Notes()
        yield item
    yield from letters


@dataclass(frozen=True)
class MemoryInput:
    address: str
    spool: Spool
    refs: tuple[SpoolRef, ...]
    rows: int | None
    is_guarded_at_launch = True

    def entries(self, tally: Tally) -> list[Entry]:
        """Return one entry with no version, which therefore never counts as finished."""
        return [Entry(self.address, 0, "")]

    def pieces(self) -> Iterator[Unparsed]:
        for ref in self.refs:
            yield pickle.loads(cramjam.lz4.decompress_block(self.spool.read(ref)))

    def scan(self) -> Generator[RowSet, None, None]:
        items = (item for piece in self.pieces() for item in piece.parse())
        yield from (item for item in items if isinstance(item, RowSet))

    def sample(self) -> RowSet | None:
        rows = next(self.scan(), None)
        return None if rows is None else rows.take(np.arange(min(len(rows), SAMPLED_ROWS)))

    def estimated_rows(self) -> int | None:
        return self.rows

    def reader(self, run: RunContext) -> StageTransform:
        return _ReadMemory(_ReadFn(run, self))


class _ReadFn(StageFn):
    def __init__(self, run: RunContext, source: MemoryInput) -> None:
        super().__init__(run)
        self._source = source

    def process(self, entries: list[Entry]) -> Iterator[Unparsed]:
        return takewhile(lambda _: not self.run.stop.requested(), self._source.pieces())


class _ReadMemory(StageTransform):
    def __init__(self, fn: _ReadFn) -> None:
        super().__init__()
        self._fn = fn

    def expand(self, entries: beam.PCollection) -> Outputs:
        return run_stage(entries, "ReadTable", self._fn)
