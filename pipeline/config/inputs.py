"""From flags to what a run reads: files, dead letters or BigQuery, and a mapping."""

import codecs
import os
import re
from collections.abc import Callable

from xxhash import xxh3_64_hexdigest

from pipeline.config.options import Options
from pipeline.runners.runner import Runner
from transforms.core.errors import UsageError
from transforms.core.names import fold, nearest, show, suggestion
from transforms.events.mapping.presets.table import PRESETS
from transforms.events.settings import MappingSource
from transforms.read.files.input import FileInput
from transforms.read.formats.file_part import ReadSettings
from transforms.read.sql import bigquery
from transforms.read.sql import statements as sql
from transforms.read.streams.text import known_encoding
from transforms.runtime import storage

Source = FileInput | bigquery.BigQueryInput

RANGE_BYTES = 64_000_000
_MAX_TEXT_FILE_BYTES = 1_000_000


def input_paths(options: Options) -> tuple[str, ...]:
    """A template takes each parameter once, so commas may join its gs:// paths."""
    paths = [path for given in options.input for path in re.split(r",\s*(?=gs://)", given)]
    if not all(paths) or bool(paths) == bool(options.query):
        raise UsageError("Say what to read, with either --input PATHS or --query SQL.")
    for path in paths:
        if storage.is_remote(path) and not path.startswith(("gs://", sql.SCHEME)):
            raise UsageError(
                f"--input {path} is not local, gs:// or bq://. Copy it to one of those."
            )
    return tuple(map(storage.absolute, paths))


def is_bigquery(options: Options) -> bool:
    return bool(options.query) or any(path.startswith(sql.SCHEME) for path in options.input)


def read_settings(options: Options) -> ReadSettings:
    delimiter = {"tab": "\t", r"\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\\\r\n'):
        raise UsageError("--delimiter takes one character, or `tab`.")
    if options.encoding:
        try:
            "a".encode(options.encoding)
            codecs.getincrementaldecoder(options.encoding)
        except LookupError:
            raise UsageError(
                f"--encoding {show(options.encoding)} is unknown. Try cp1252."
            ) from None
    columns = tuple(map(str.strip, options.columns.split(","))) if options.columns else ()
    return ReadSettings(
        options.format, options.dialect, columns, delimiter, options.encoding, options.decimal
    )


def file_source(options: Options, output: str, range_bytes: int | None) -> FileInput:
    if options.cursor_column or options.lookback:
        raise UsageError(
            "--cursor_column and --lookback are for BigQuery. The ledger already skips finished "
            "files."
        )
    own = [storage.join(output, "runs"), storage.join(output, "ledger")]
    own += filter(None, (options.mapping, options.api_key_file))
    return FileInput(
        patterns=input_paths(options),
        settings=read_settings(options),
        own_paths=tuple(map(storage.absolute, own)),
        range_bytes=range_bytes,
        limit=options.limit,
    )


def bigquery_source(
    options: Options, runner: Runner, now: float, last_cursor: Callable[[str], int | None]
) -> bigquery.BigQueryInput:
    paths = input_paths(options)
    if paths[1:]:
        raise UsageError(
            "A run reads one BigQuery table. For several, pass a --query that joins them."
        )
    if options.lookback and not options.cursor_column:
        raise UsageError("--lookback needs --cursor_column.")
    table, query = sql.table_id(paths[0]) if paths else None, options.query
    if query and query.lower().endswith(".sql"):
        query = read_text(query, "--query")
    name = sql.SCHEME + (
        table or f"query/{xxh3_64_hexdigest(' '.join(str(query).split()).encode())}"
    )
    project = bigquery.billing_project(table, runner.options)
    found = bigquery.describe(table, sql.select(table, query, None, None), project, runner.options)

    cursor, condition = None, None
    if options.cursor_column:
        column = {fold(name): name for name in found.column_types}.get(fold(options.cursor_column))
        if column is None:
            advice = suggestion(options.cursor_column, found.column_types)
            raise UsageError(
                f"--cursor_column {show(options.cursor_column)} is not in {name}. {advice}"
            )
        cursor = sql.Cursor(column, found.column_types[column])
        lookback = cursor.lookback(options.lookback)
        if (position := last_cursor(f"{name}#{column}")) is not None:
            condition = cursor.condition(position - lookback)
    is_whole_table = found.is_plain_table and condition is None and options.limit is None
    return bigquery.BigQueryInput(
        name=f"{name}#{cursor.column}" if cursor else name,
        project=project,
        table=table if is_whole_table else None,
        sql=sql.select(table, query, condition, options.limit),
        columns=tuple(found.column_types),
        cursor=cursor,
        now=now,
    )


def mapping_source(given: str | None) -> MappingSource:
    if given is None:
        return MappingSource()
    if given in PRESETS:
        return MappingSource("preset", given)
    if not re.search("[./]", given) and not os.path.isfile(given):
        match = nearest(given, PRESETS)
        advice = f"Did you mean {match}?" if match else f"The presets are: {', '.join(PRESETS)}."
        raise UsageError(f"--mapping {show(given)} is neither a file nor a preset. {advice}")
    text = read_text(given, "--mapping")
    return MappingSource("python" if given.lower().endswith(".py") else "yaml", given, text)


def read_text(path: str, flag: str) -> str:
    try:
        data = storage.read(storage.absolute(path), size=_MAX_TEXT_FILE_BYTES + 1)
    except Exception as error:
        raise UsageError(f"Cannot read {flag} {path}: {storage.explain(error)}.") from None
    if len(data) > _MAX_TEXT_FILE_BYTES:
        raise UsageError(
            f"{flag} {path} is over {_MAX_TEXT_FILE_BYTES:,} bytes. Is it the right file?"
        )
    try:
        return data.decode(known_encoding(data, None) or "utf-8").removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise UsageError(f"{flag} {path} is not UTF-8 text. Save it as UTF-8.") from None
