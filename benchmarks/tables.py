"""The same rows in other places: `python -m benchmarks.tables KIND SOURCE TARGET`."""

import os
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.postgres import PASSWORD

_ROWS_IN_A_FILE = 100_000


def delta(parquet: str, folder: Path) -> None:
    from deltalake import write_deltalake

    for batch in pq.ParquetFile(parquet).iter_batches(_ROWS_IN_A_FILE):
        write_deltalake(folder / "table", pa.table(batch), mode="append")
    _link_data_files(folder)


def iceberg(parquet: str, folder: Path) -> None:
    from pyiceberg.catalog.sql import SqlCatalog

    folder.mkdir()
    source, catalog = pq.ParquetFile(parquet), SqlCatalog("lake", uri="sqlite://", warehouse="/")
    catalog.create_namespace("lake")
    table = catalog.create_table("lake.events", source.schema_arrow, str(folder / "table"))
    for batch in source.iter_batches(_ROWS_IN_A_FILE):
        table.append(pa.table(batch))
    _link_data_files(folder)


def _link_data_files(folder: Path) -> None:
    """In `files`, in the order in which they were written."""
    (folder / "files").mkdir()
    for number, path in enumerate(sorted(folder.glob("table/**/*.parquet"), key=os.path.getmtime)):
        os.link(path, folder / "files" / f"{number:04}.parquet")


def export(url: str, path: Path) -> None:
    """PostgreSQL's table, as Parquet."""
    import psycopg

    texts = dict.fromkeys(["event_type", "user_id", "device_id"], pa.string())
    more = {"platform": pa.string(), "sku": pa.string(), "unit_price": pa.decimal128(8, 2)}
    schema = pa.schema(texts | {"time": pa.timestamp("us", "UTC")} | more)
    with (
        psycopg.connect(url, password=PASSWORD) as connection,
        connection.cursor("export") as cursor,
        pq.ParquetWriter(path, schema) as writer,
    ):
        cursor.execute("SELECT * FROM events")
        while rows := cursor.fetchmany(_ROWS_IN_A_FILE):
            writer.write_table(pa.table(list(map(list, zip(*rows, strict=True))), schema=schema))


if __name__ == "__main__":
    kind, source, target = sys.argv[1:]
    {"delta": delta, "iceberg": iceberg, "export": export}[kind](source, Path(target))
