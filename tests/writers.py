"""Rows as a file of each format."""

import csv
import itertools
import json
import sqlite3
from contextlib import closing

import fastavro
import openpyxl
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq

from ampfill.transforms.core.vendor_names import ENRICHED_COLUMNS
from tests.support import write_jsonl

TYPED = ("parquet", "orc", "avro")


def _names(rows):
    return list(dict.fromkeys(name for row in rows for name in row))


def _cell(value):
    text = "" if value is None else value if isinstance(value, str) else json.dumps(value)
    return text.replace("\ud83d", "")


def _table(rows):
    return pa.Table.from_struct_array(pa.array(rows))


def _avro_type(kind, numbers):
    if pa.types.is_struct(kind):
        fields = [{"name": one.name, "type": _nullable(one.type, numbers)} for one in kind]
        return {"type": "record", "name": f"record{next(numbers)}", "fields": fields}
    if pa.types.is_list(kind):
        return {"type": "array", "items": _nullable(kind.value_type, numbers)}
    return {"int64": "long", "bool": "boolean"}.get(str(kind), str(kind))


def _nullable(kind, numbers):
    return ["null", _avro_type(kind, numbers)]


def jsonl(rows, path):
    write_jsonl(path, rows)


def json_array(rows, path):
    path.write_text(json.dumps(rows, indent=1))


def delimited(rows, path):
    with path.open("w", newline="", errors="surrogateescape") as file:
        names, writer = _names(rows), csv.writer(file)
        records = [[_cell(row.get(name)) for name in names] for row in rows]
        writer.writerows([names, *records])


def enriched(rows, path):
    records = ([_cell(row.get(name)) for name in ENRICHED_COLUMNS] for row in rows)
    lines = ("\t".join(cells).replace("\n", " ") + "\n" for cells in records)
    path.write_text("".join(lines), errors="surrogateescape")


def parquet(rows, path):
    pq.write_table(_table(rows), path, row_group_size=250)


def orc(rows, path):
    pa.orc.write_table(_table(rows), path)


def avro(rows, path):
    table = _table(rows)
    schema = _avro_type(pa.struct(table.schema), itertools.count())
    with path.open("wb") as file:
        fastavro.writer(file, schema, table.to_pylist(), codec="deflate", sync_interval=9_000)


def _sql_value(value):
    is_number = type(value) in (int, float) and abs(value) < 2**63
    return value if is_number or value is None else _cell(value).replace("\udcff", "")


def workbook(rows, path):
    book, names = openpyxl.Workbook(), _names(rows)
    for cells in [names, *([_sql_value(row.get(name)) for name in names] for row in rows)]:
        book.active.append(cells)
    book.save(path)


def database(rows, path):
    names = _names(rows)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(f"CREATE TABLE t ({', '.join(map(json.dumps, names))})")
        connection.executemany(
            f"INSERT INTO t VALUES ({', '.join('?' * len(names))})",
            [[_sql_value(row.get(name)) for name in names] for row in rows],
        )


WRITERS = {
    "jsonl": jsonl,
    "json": json_array,
    "csv": delimited,
    "tsv": enriched,
    "parquet": parquet,
    "orc": orc,
    "avro": avro,
    "xlsx": workbook,
    "db": database,
}
