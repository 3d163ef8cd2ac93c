"""Reading a BigQuery table or query."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    BigQueryOptions,
    GoogleCloudOptions,
    PipelineOptions,
)
from xxhash import xxh3_64_hexdigest

from ampfill.transforms.core.dead_letters import NO_POSITION, Declared, Origin
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import fold, show, suggestion
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.scalars import Row, plain
from ampfill.transforms.read.formats.file_part import ROWS_PER_SET, unwrap_lists
from ampfill.transforms.read.input import InputRequest
from ampfill.transforms.read.sql.table_input import SCHEME, Cursor, TableInput, select, table_id
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.stage import Outputs, StageFn, StageTransform, run_stage
from ampfill.transforms.runtime.storage import Entry


@dataclass(frozen=True, kw_only=True)
class BigQueryInput(TableInput):
    project: str
    table: str | None
    """The table, if it can be exported whole, which runs no query."""
    columns: tuple[str, ...]
    has_wrapped_lists: bool = False
    declared: tuple[Declared, ...] = ()
    is_guarded_at_launch = True

    def reader(self, run: RunContext) -> "_ReadBigQuery":
        return _ReadBigQuery(run, self)

    def sample(self) -> RowSet:
        return RowSet.of(Origin(self.name), [], [], self.columns)


def open_bigquery(request: InputRequest) -> BigQueryInput:
    if request.needs_positions:
        raise UsageError(
            "BigQuery rows have no position for `identical_rows: keep`. Map an insert_id."
        )
    if request.paths[1:]:
        raise UsageError(
            "A run reads one BigQuery table. For several, pass a --query that joins them."
        )
    request.check_for_table()
    table, query = table_id(request.paths[0]) if request.paths else None, request.query
    name = SCHEME + (table or f"query/{xxh3_64_hexdigest(' '.join(str(query).split()).encode())}")
    project = _billing_project(table, request.beam_options)
    found = _describe(table, select(table, query, None, None), project, request.beam_options)

    cursor, condition = None, None
    if request.cursor_column:
        cursor = _cursor(request.cursor_column, found.column_types, name)
        name, lookback = f"{name}#{cursor.column}", cursor.lookback(request.lookback)
        position = request.history.cursor(name) if request.history else None
        condition = None if position is None else cursor.condition(position.value - lookback)
    is_whole_table = found.is_plain_table and condition is None and request.limit is None
    return BigQueryInput(
        name=name,
        project=project,
        table=table if is_whole_table else None,
        sql=select(table, query, condition, request.limit),
        columns=tuple(found.column_types),
        cursor=cursor,
        now=request.now,
        has_wrapped_lists=found.has_wrapped_lists,
        declared=tuple(
            ("json", (one,)) for one, kind in found.column_types.items() if kind == "JSON"
        ),
    )


def _cursor(given: str, column_types: dict[str, str], name: str) -> Cursor:
    column = {fold(column): column for column in column_types}.get(fold(given))
    if column is None:
        advice = suggestion(given, column_types)
        raise UsageError(f"--cursor_column {show(given)} is not in {name}. {advice}")
    cursor = Cursor(column, column_types[column])
    cursor.check_for_bigquery()
    return cursor


class Description(NamedTuple):
    column_types: dict[str, str]
    is_plain_table: bool
    """Whether an export would have all rows. It leaves out those in the streaming buffer."""
    has_wrapped_lists: bool = False


def _describe(table: str | None, sql: str, project: str, options: PipelineOptions) -> Description:
    """Ask for the schema, which costs nothing and finds a wrong name or permission early."""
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
    return Description(
        types,
        is_named and found.table_type == "TABLE" and not found.streaming_buffer,
        "'element'" in repr(found.schema),
    )


def _billing_project(table: str | None, options: PipelineOptions) -> str:
    cloud = options.view_as(GoogleCloudOptions)
    project = cloud.project or (table and table.rsplit(".", 2)[0])
    if not project or not str(cloud.temp_location).startswith("gs://"):
        raise UsageError(
            "BigQuery is read through an export to GCS. Pass --temp_location gs://BUCKET/tmp, and "
            "the --project that pays for it."
        )
    return str(project)


class _ReadBigQuery(StageTransform):
    def __init__(self, run: RunContext, source: BigQueryInput) -> None:
        super().__init__()
        self._run = run
        self._source = source

    def expand(self, entries: beam.PCollection) -> Outputs:
        source = self._source
        what = (
            {"table": ":".join(_project_and_rest(source.table))}
            if source.table
            else {
                "query": source.sql,
                "use_standard_sql": True,
            }
        )
        rows = entries.pipeline | beam.io.ReadFromBigQuery(project=source.project, **what)
        # The side input holds rows back until the ledger's guards have passed.
        gather = _GatherFn(self._run, source)
        return run_stage(rows, "GatherRows", gather, beam.pvalue.AsList(entries))


def _project_and_rest(table: str) -> tuple[str, str]:
    project, dataset, name = table.rsplit(".", 2)
    return project, f"{dataset}.{name}"


class _GatherFn(StageFn):
    def __init__(self, run: RunContext, source: BigQueryInput) -> None:
        super().__init__(run)
        self._source = source

    def begin(self) -> None:
        self._rows: list[Row] = []

    def process(self, row: Row, opened: list[list[Entry]]) -> Iterator[RowSet]:
        if opened and not self.run.stop.requested():
            self._rows.append(plain(row))
            if len(self._rows) >= ROWS_PER_SET // 2:
                yield from self.end()

    def end(self) -> Iterator[RowSet]:
        rows, self._rows, source = self._rows, [], self._source
        if not rows:
            return
        if cursor := source.cursor:
            for row in rows:
                self.tally.note_cursor(cursor.position(row[cursor.column], source.now))
        row_set = RowSet.of(Origin(source.name), rows, [NO_POSITION] * len(rows), source.columns)
        row_set.declared = source.declared
        yield unwrap_lists(row_set) if source.has_wrapped_lists else row_set
