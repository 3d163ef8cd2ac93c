"""What the ledger stores of a run's settings, to know whether a later run has the same."""

from typing import NamedTuple

from pipeline.config.options import Options
from transforms.events.mapping.binding import Mapping
from transforms.events.mapping.fingerprint import fingerprint, only_set
from transforms.events.settings import EventSettings
from transforms.ledger.history import Scope
from transforms.read.formats.file_part import ReadSettings


class Fingerprints(NamedTuple):
    mapping: str
    scope: Scope
    former: dict[str, str]
    """Today's fingerprints, by those that earlier releases stored for the same settings."""


def fingerprints_of(
    mapping: Mapping, options: Options, reading: ReadSettings, events: EventSettings
) -> Fingerprints:
    flags = (options.timezone, options.time_format, _describe_reading(reading))
    today = fingerprint(mapping.identity(), *flags)
    most_bytes = events.destination.limits.max_event_bytes
    limits = (options.min_id_length, options.min_time, options.max_time, most_bytes)
    rules = fingerprint(mapping.selection(), limits, options.keep_scientific_ids)
    former = {fingerprint(mapping.former_identity(), *flags): today}
    return Fingerprints(today, Scope(rules, events.since, events.until), former)


def _describe_reading(reading: ReadSettings) -> object:
    return only_set(
        {
            "format": reading.format,
            "dialect": reading.dialect,
            "columns": reading.columns or None,
            "delimiter": reading.delimiter,
            "encoding": reading.encoding,
            "decimal": reading.decimal,
        }
    )
