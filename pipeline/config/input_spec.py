"""What the ledger stores of an input's settings, to know whether a later run has the same."""

import re
from dataclasses import replace
from datetime import UTC

from ampfill.pipeline.config.options import Options
from ampfill.transforms.events.mapping.declared.spec import Spec
from ampfill.transforms.events.mapping.fingerprint import fingerprint, only_set
from ampfill.transforms.events.mapping.loading import identity_of, spec_of
from ampfill.transforms.events.mapping.protocol import RowMapping
from ampfill.transforms.events.settings import EventSettings, MappingSource
from ampfill.transforms.events.values.times import zone_named, zone_written_in
from ampfill.transforms.ledger.history import RowFilter
from ampfill.transforms.ledger.inputs import READING_RULE, InputSpec
from ampfill.transforms.read.formats.file_part import ReadSettings


def input_spec_of(
    mapping: RowMapping,
    options: Options,
    reading: ReadSettings,
    events: EventSettings,
    patterns: tuple[str, ...],
) -> InputSpec:
    settings = events.mapping, options.timezone, options.time_format
    identity = identity_rules(*settings, reading)
    undecoded = identity_rules(*settings, replace(reading, encoding=None))
    most_bytes = events.destination.limits.max_event_bytes
    limits = (options.min_id_length, options.min_time, options.max_time, most_bytes)
    selection = fingerprint(mapping.selection(), limits, options.keep_scientific_ids)
    is_events = mapping.kind == "events"
    fingerprinted = fingerprint(identity if is_events else [mapping.kind, events.mapping.path])
    return InputSpec(
        name=events.input_name,
        patterns=patterns,
        mapping_file=events.mapping.path,
        rules=fingerprints(identity) if is_events else {},
        rules_without_encoding=fingerprints(undecoded),
        mapping=fingerprinted,
        scope=RowFilter(selection, events.since, events.until, events.sample or 1.0),
        mapping_without_encoding=fingerprint(undecoded) if is_events else fingerprinted,
        traits=_traits(events),
        preset="" if "insert_id" in identity else str(identity.get("extends", "")),
        changed_rows=options.changed_rows,
        is_partial=options.limit is not None,
        allow_mapping_change=options.allow_mapping_change,
    )


def identity_rules(
    source: MappingSource, timezone: str, time_format: str | None, reading: ReadSettings
) -> dict[str, object]:
    """Describe, by name, every setting that decides which event a row is."""
    flags = {"--timezone": timezone, "--time_format": time_format}
    rules = identity_of(source) | flags | {READING_RULE: _describe_reading(reading)}
    return {name: rule for name, rule in rules.items() if rule}


def _traits(events: EventSettings) -> frozenset[str]:
    """Name the settings by which the table of corrections knows the inputs that it touches."""
    spec = spec_of(events.mapping) or Spec()
    time_rules = spec.values.get("time", ())
    patterns = list(filter(None, [events.time_format, *(rule.format for rule in time_rules)]))
    zones = filter(None, [events.timezone, *(rule.timezone for rule in time_rules)])
    traits = {
        spec.extends or "": spec.extends,
        "written_zone": any(map(zone_written_in, patterns)),
        "timezone": any(zone_named(zone) is not UTC for zone in zones),
    }
    return frozenset([*filter(traits.get, traits), *re.findall("%.", "".join(patterns))])


def fingerprints(rules: dict[str, object]) -> dict[str, str]:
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
