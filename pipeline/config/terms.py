"""What the ledger stores of an input's settings, to know whether a later run has the same."""

from dataclasses import replace

from pipeline.config.options import Options
from transforms.events.mapping.fingerprint import fingerprint, only_set
from transforms.events.mapping.protocol import Mapping
from transforms.events.settings import EventSettings
from transforms.ledger.inputs.guard import READING_RULE
from transforms.ledger.inputs.history import Scope
from transforms.ledger.inputs.terms import Terms
from transforms.read.formats.file_part import ReadSettings
from transforms.upgrade.fingerprints import first_fingerprints


def terms_of(
    mapping: Mapping,
    options: Options,
    reading: ReadSettings,
    events: EventSettings,
    patterns: tuple[str, ...],
) -> Terms:
    def flags_for(reading: ReadSettings) -> dict[str, object]:
        times = {"--timezone": options.timezone, "--time_format": options.time_format}
        return {**times, READING_RULE: _describe_reading(reading)}

    flags = flags_for(reading), flags_for(replace(reading, encoding=None))
    identity, undecoded = (
        {name: rule for name, rule in (mapping.identity() | one).items() if rule} for one in flags
    )
    former = [first_fingerprints(mapping, events.mapping, list(one.values())) for one in flags]
    most_bytes = events.destination.limits.max_event_bytes
    limits = (options.min_id_length, options.min_time, options.max_time, most_bytes)
    selection = fingerprint(mapping.selection(), limits, options.keep_scientific_ids)
    is_events = mapping.kind == "events"
    return Terms(
        name=events.input_name,
        patterns=patterns,
        mapping_file=events.mapping.path,
        rules=_fingerprints(identity) if is_events else {},
        rules_without_encoding=_fingerprints(undecoded),
        mapping=fingerprint(identity if is_events else [mapping.kind, events.mapping.path]),
        scope=Scope(selection, events.since, events.until, events.sample or 1.0),
        former_mappings=frozenset([fingerprint(undecoded)] * is_events).union(*former),
        preset="" if "insert_id" in identity else str(identity.get("extends", "")),
        changed_rows=options.changed_rows,
        is_partial=options.limit is not None,
        allow_mapping_change=options.allow_mapping_change,
    )


def _fingerprints(rules: dict[str, object]) -> dict[str, str]:
    return {name: fingerprint(rule) for name, rule in rules.items()}


def _describe_reading(reading: ReadSettings) -> object:
    return only_set(
        {
            "format": reading.format,
            "dialect": reading.dialect,
            "columns": reading.columns or None,
            "delimiter": reading.delimiter,
            "encoding": reading.encoding,
            "decimal": reading.decimal,
            "nulls": reading.nulls or None,
            "sheet": reading.sheet,
        }
    )
