"""From flags to what a run reads: its input and its mapping."""

import codecs
import os
import re

from pipeline.config.options import Options
from pipeline.config.runner import Runner
from pipeline.config.settings import secret_source
from transforms.core.errors import UsageError
from transforms.core.names import nearest, show
from transforms.deliver.api_key import PasswordSource
from transforms.events.mapping.presets.table import PRESETS
from transforms.events.settings import MappingSource
from transforms.ledger.faults import ledger_in
from transforms.read.formats.file_part import ReadSettings
from transforms.read.input import InputRequest
from transforms.read.sql.connection import PASSWORD_VARIABLE
from transforms.read.streams.text import known_encoding
from transforms.read.table import checked_scheme
from transforms.runtime import storage

_RANGE_BYTES = 64_000_000
_MAX_TEXT_FILE_BYTES = 1_000_000


def input_paths(options: Options) -> tuple[str, ...]:
    """A template takes each parameter once, so commas may join its paths."""
    paths = [path for given in options.input for path in re.split(r",\s*(?=(?:gs|s3)://)", given)]
    if options.database and (paths or not options.query):
        raise UsageError("--database needs --query, with SQL or a .sql file, and no --input.")
    if not all(paths) or bool(paths) == bool(options.query):
        raise UsageError("Say what to read, with either --input PATHS or --query SQL.")
    for path in paths:
        checked_scheme(path)
    return tuple(map(storage.absolute, paths))


def read_settings(options: Options) -> ReadSettings:
    delimiter = {"tab": "\t", r"\t": "\t"}.get(options.delimiter or "", options.delimiter)
    if delimiter and re.fullmatch(r"\\([0-3][0-7]{2}|x[\da-fA-F]{2}|u[\da-fA-F]{4})", delimiter):
        delimiter = delimiter.encode().decode("unicode_escape")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\\\r\n'):
        raise UsageError("--delimiter takes one character, `tab`, or an escape such as \\001.")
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
        options.format,
        options.dialect,
        columns,
        delimiter,
        options.encoding,
        options.decimal,
        options.null,
        options.sheet,
        _is_code(options.mapping),
    )


def _is_code(mapping: str | MappingSource | None) -> bool:
    if isinstance(mapping, MappingSource):
        return mapping.kind == "function"
    return (mapping or "").lower().endswith(".py")


def input_request(
    options: Options, output: str, runner: Runner, address: str | None = None
) -> InputRequest:
    """An `address` names rows that come from neither --input nor --query."""
    query = options.query
    own = [storage.join(output, "runs"), ledger_in(output)]
    own += filter(None, (options.api_key_file, options.config, options.database_password_file))
    # A preset's name is no path, and the export's folder may well be called `ga4`.
    if isinstance(options.mapping, str) and options.mapping not in PRESETS:
        own.append(options.mapping)
    return InputRequest(
        paths=(address,) if address else input_paths(options),
        beam_options=runner.options,
        query=read_text(query, "--query") if query and query.lower().endswith(".sql") else query,
        database=options.database,
        password=secret_source(
            PasswordSource, "--database_password", (PASSWORD_VARIABLE,), options
        ),
        settings=read_settings(options),
        limit=options.limit,
        cursor_column=options.cursor_column,
        lookback=options.lookback,
        own_paths=tuple(map(storage.absolute, own)),
        range_bytes=options.range_bytes or (None if runner.is_one_worker else _RANGE_BYTES),
    )


def mapping_source(given: str | MappingSource | None) -> MappingSource:
    if not isinstance(given, str):
        return given or MappingSource()
    if given in PRESETS:
        return MappingSource("preset", given)
    if not re.search("[./]", given) and not os.path.isfile(given):
        match = nearest(given, PRESETS)
        advice = f"Did you mean {match}?" if match else f"The presets are: {', '.join(PRESETS)}."
        raise UsageError(f"--mapping {show(given)} is neither a file nor a preset. {advice}")
    text = read_text(given, "--mapping")
    return MappingSource(
        "python" if given.lower().endswith(".py") else "yaml", given, text, storage.absolute(given)
    )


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
