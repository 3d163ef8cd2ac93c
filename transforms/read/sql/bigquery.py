"""Reading a BigQuery table or query."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    BigQueryOptions,
    GoogleCloudOptions,
    PipelineOptions,
)

from transforms.core.dead_letters import NO_POSITION
from transforms.core.errors import UsageError
from transforms.core.records import Origin, Row, RowSet
from transforms.core.scalars import plain
from transforms.core.tally import Tally
from transforms.read.files.transform import Select, SelectFn
from transforms.read.formats.file_part import ROWS_PER_SET
from transforms.read.sql.statements import Cursor
from transforms.runtime.stage import Outputs, StageFn, StageTransform, run_stage
from transforms.runtime.stop import stop_signal
from transforms.runtime.storage import Entry


@dataclass(frozen=True, kw_only=True)
class BigQueryInput:
    name: str
    project: str
    table: str | None
    """Set when the table can be exported whole, which runs no query."""
    sql: str
    columns: tuple[str, ...]
    cursor: Cursor | None
    now: float

    def sample(self) -> RowSet:
        return RowSet(Origin(self.name), [], [], self.columns)


class Description(NamedTuple):
    column_types: dict[str, str]
    is_plain_table: bool


def describe(table: str | None, sql: str, project: str, options: PipelineOptions) -> Description:
    """Asks for the schema, which costs nothing and finds a wrong name or permission early."""
    from google.api_core.exceptions import GoogleAPIError
    from google.auth.exceptions import GoogleAuthError
    from google.cloud import bigquery

    endpoint = options.view_as(BigQueryOptions).big_query_endpoint
    try:
        client = bigquery.Client(
            project, client_options={"api_endpoint": endpoint} if endpoint else None
        )
        is_named = table is not None and not table.endswith("*")
        dry_run = bigquery.QueryJobConfig(dry_run=True)
        found = client.get_table(table) if is_named else client.query(sql, dry_run)
    except (GoogleAPIError, GoogleAuthError, OSError) as error:
        cause = str(getattr(error, "message", error)).partition("\n")[0].rpartition("=false: ")[2]
        raise UsageError(
            f"BigQuery refused {table or 'the query'}: {cause[:400]}. Check the names, and that "
            "this account has roles/bigquery.dataViewer and roles/bigquery.jobUser."
        ) from None
    types = {field.name: field.field_type.replace("INT64", "INTEGER") for field in found.schema}
    return Description(types, is_named and found.table_type == "TABLE")


def billing_project(table: str | None, options: PipelineOptions) -> str:
    cloud = options.view_as(GoogleCloudOptions)
    project = cloud.project or (table and table.rsplit(".", 2)[0])
    if not project or not str(cloud.temp_location).startswith("gs://"):
        raise UsageError(
            "BigQuery is read through an export to GCS. Pass --temp_location gs://BUCKET/tmp, and "
            "the --project that pays for it."
        )
    return str(project)


class ReadBigQuery(StageTransform):
    def __init__(self, run_dir: str, source: BigQueryInput, select: Select) -> None:
        super().__init__()
        self._run_dir = run_dir
        self._source = source
        self._select = select

    def expand(self, begin: beam.pvalue.PBegin) -> Outputs:
        source = self._source
        start = begin | "Start" >> beam.Create([None])
        opened = run_stage(start, "OpenLedger", _OpenFn(self._run_dir, self._select, source.name))
        what = (
            {"table": ":".join(_project_and_rest(source.table))}
            if source.table
            else {
                "query": source.sql,
                "use_standard_sql": True,
            }
        )
        rows = begin | beam.io.ReadFromBigQuery(project=source.project, **what)
        # The side input holds rows back until the ledger's guards have passed.
        batch = _BatchFn(self._run_dir, source)
        read = run_stage(rows, "BatchRows", batch, beam.pvalue.AsList(opened.main))
        return read._replace(tallies=(opened.tallies, read.tallies) | beam.Flatten())


def _project_and_rest(table: str) -> tuple[str, str]:
    project, dataset, name = table.rsplit(".", 2)
    return project, f"{dataset}.{name}"


class _OpenFn(SelectFn):
    def __init__(self, run_dir: str, select: Select, name: str) -> None:
        super().__init__(run_dir, select)
        self._name = name

    def candidates(self, tally: Tally) -> list[Entry]:
        return [Entry(self._name, 0, version="")]

    def units(self, entries: list[Entry]) -> list[Any]:
        return [entry.path for entry in entries]


class _BatchFn(StageFn):
    def __init__(self, run_dir: str, source: BigQueryInput) -> None:
        super().__init__(run_dir)
        self._source = source

    def begin(self) -> None:
        self._rows: list[Row] = []

    def process(self, row: Row, opened: list[str]) -> Iterator[RowSet]:
        if opened and not stop_signal(self.run_dir).requested():
            self._rows.append(plain(row))
            if len(self._rows) >= ROWS_PER_SET // 4:
                yield from self.end()

    def end(self) -> Iterator[RowSet]:
        rows, self._rows, source = self._rows, [], self._source
        if not rows:
            return
        if cursor := source.cursor:
            positions = [cursor.position(row[cursor.column], source.now) for row in rows]
            known = [p for p in (*positions, self.tally.cursor) if p is not None]
            self.tally.cursor = max(known, default=None)
        yield RowSet(Origin(source.name), rows, [NO_POSITION] * len(rows), source.columns)
