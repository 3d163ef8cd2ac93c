"""Flags that were given, and can do nothing for what a run reads or where it sends."""

from collections.abc import Iterator, Sequence

from ampfill.pipeline.config.options import Options
from ampfill.transforms.events.mapping.declared.spec import Spec
from ampfill.transforms.events.mapping.loading import spec_of
from ampfill.transforms.events.settings import MappingSource
from ampfill.transforms.read.formats.registry import FOR_SOME_FORMATS
from ampfill.transforms.read.memory import MEMORY_SCHEME
from ampfill.transforms.read.sql.table_input import SCHEME

_OF_FILES = ("format", *FOR_SOME_FORMATS, "range_bytes")
_OF_DATABASES = ("database_password_file", "database_password_secret")
_OF_EVENTS = (
    "since",
    "until",
    "min_time",
    "max_time",
    "skip_user_properties_sync",
    "changed_rows",
    "price_as_property",
)
_OF_TIMES = ("timezone", "time_format")


def ignored_flags(run: Options, inputs: Sequence[tuple[Options, MappingSource]]) -> tuple[str, ...]:
    """List the useless flags, each with the reason. A shared flag counts if no input uses it."""
    by_input = [(options, dict(_unused_by(options, mapping))) for options, mapping in inputs]
    found = {
        name: why
        for options, unused in by_input
        for name, why in unused.items()
        if _is_given(options, name)
        and all(name in theirs for other, theirs in by_input if _is_given(other, name))
    }
    if run.destination != "gateway" and _is_given(run, "page_events"):
        found["page_events"] = "which is for the gateway"
    if run.endpoint and _is_given(run, "server_zone"):
        found["server_zone"] = "as --endpoint is given"
    return tuple(f"--{name}, {why}" for name, why in found.items())


def _unused_by(options: Options, mapping: MappingSource) -> Iterator[tuple[str, str]]:
    if options.query or any(path.startswith((SCHEME, MEMORY_SCHEME)) for path in options.input):
        yield from ((name, "which is for files") for name in _OF_FILES)
    if not options.database:
        yield from ((name, "which is for --database") for name in _OF_DATABASES)
    if options.time_format:
        yield "date_order", "as --time_format is given"
    spec = spec_of(mapping) or Spec()
    if spec.kind != "events":
        yield from ((name, "which is for events, and not profiles") for name in _OF_EVENTS)
    if spec.extends and "time" not in spec.values:
        is_local = spec.extends == "mixpanel" or options.since or options.until
        for name in _OF_TIMES[bool(is_local) :]:
            yield name, "as the preset knows how its times are written"


def _is_given(options: Options, name: str) -> bool:
    return bool(getattr(options, name) != getattr(Options, name))
