"""Rows as the first release read them from their files."""

from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa

from transforms.core import jsontext, scalars
from transforms.core.columns.column import Column, Store, whole
from transforms.core.records import Row
from transforms.core.rows import RowSet, beyond
from transforms.read.formats.avro.block import Block
from transforms.read.formats.avro.decoder import decoder_for
from transforms.read.formats.avro.reader import StoredBlocks
from transforms.read.formats.delimited.dialects import DIALECTS, Unfinished
from transforms.read.formats.delimited.reader import StoredLines
from transforms.read.formats.json.lines import CopiedLines
from transforms.read.formats.parquet.values import ArrowValues


class _ArrowValues(ArrowValues):
    """It knew no VARIANT, no INTERVAL and no UUID in plain bytes."""

    def _structs(self, array: pa.Array) -> list[Any]:
        return self._objects(array)

    def _other(self, value: Any) -> Any:
        return scalars.plain(value)


class _AvroBlock(Block):
    def binary(self, data: bytes) -> str:
        return scalars.text_or_base64(data)


def first_rows(rows: RowSet) -> RowSet:
    """It had no --null, and left Parquet's structure in wrapped lists."""
    cells = _read_again(rows)
    others = (
        rows.others
        if rows.has_schema or cells is rows.cells
        else beyond(rows.columns, cells.to_list())
    )
    return replace(rows, cells=cells, others=others, rewrites=(), declared=())


def _read_again(rows: RowSet) -> Column:
    match rows.stored:
        case pa.RecordBatch() as batch:
            found = _ArrowValues().rows(batch.schema.names, batch.columns, batch.num_rows)
        case StoredBlocks(schema, blocks):
            again = (_AvroBlock(one.data, one.length).rows(decoder_for(schema)) for one in blocks)
            found = list(chain.from_iterable(again))
        case CopiedLines(lines):  # It did not undo COPY's escapes.
            found = list(map(jsontext.loads_object, lines))
        case StoredLines() as lines if DIALECTS.get(lines.named_dialect or "") not in (
            None,
            lines.layout.dialect,
        ):
            texts = map(lines.texts().__getitem__, rows.positions.tolist())
            return whole(Store([_with_its_quotes(text, lines) for text in texts]))
        case _:
            return rows.cells
    return Column(Store(found), rows.cells.codes)


def _with_its_quotes(text: str, lines: StoredLines) -> Row:
    """It took a warehouse's quotes for part of the cells."""
    try:
        cells = DIALECTS[lines.named_dialect or ""].split(text, lines.layout.delimiter)
        return dict(zip(lines.columns, cells, strict=True))
    except (Unfinished, ValueError):
        return {}
