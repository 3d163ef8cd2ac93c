"""Turning a mapping's source into a mapping, and naming what it does to insert_ids."""

from dataclasses import fields, is_dataclass
from typing import Any

from xxhash import xxh3_64_hexdigest

from transforms.core.errors import UsageError
from transforms.events.encoding.insert_id import canonical_json
from transforms.events.mapping.binding import Mapping, Warn
from transforms.events.mapping.by_name import ByNameMapping
from transforms.events.mapping.declared.mapping import DeclaredMapping
from transforms.events.mapping.declared.spec import Spec, parse_spec
from transforms.events.mapping.declared.yamltext import parse_yaml
from transforms.events.mapping.script import ScriptMapping
from transforms.events.settings import EventSettings


def load_mapping(settings: EventSettings, warn: Warn = lambda kind, example: None) -> Mapping:
    source = settings.mapping
    if source.kind == "automatic":
        return ByNameMapping(warn)
    if source.kind == "python":
        return ScriptMapping(source)
    if source.kind == "preset":
        return DeclaredMapping(Spec(extends=source.name), settings, warn)
    try:
        return DeclaredMapping(parse_spec(parse_yaml(source.text)), settings, warn)
    except (UsageError, TypeError, RecursionError) as error:
        raise UsageError(f"{source.name}: {error}") from None


def fingerprint(*parts: object) -> str:
    return xxh3_64_hexdigest(canonical_json(_essence(parts)))


def _essence(value: Any) -> Any:
    """Unset options are left out, so that adding one in a release keeps old fingerprints."""
    if is_dataclass(value):
        pairs = ((field.name, getattr(value, field.name), field.default) for field in fields(value))
        return {name: _essence(item) for name, item, unset in pairs if item not in (unset, {})}
    if isinstance(value, dict):
        return {key: _essence(item) for key, item in value.items()}
    return list(map(_essence, value)) if isinstance(value, list | tuple) else value
