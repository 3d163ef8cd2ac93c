"""Turning a mapping's source into a mapping."""

import contextlib

from transforms.core.errors import UsageError
from transforms.events.mapping.by_name import ByNameMapping
from transforms.events.mapping.declared.mapping import DeclaredMapping
from transforms.events.mapping.declared.profiles import ProfileMapping
from transforms.events.mapping.declared.spec import Spec, parse_spec
from transforms.events.mapping.declared.yamltext import parse_yaml
from transforms.events.mapping.protocol import Mapping
from transforms.events.mapping.script import ScriptMapping
from transforms.events.mapping.script_ids import id_paths_in
from transforms.events.settings import EventSettings, MappingSource


def id_paths_of(source: MappingSource) -> frozenset[str]:
    """A mapping's `id_paths`, for one that a run has stored. None of its code is run."""
    with contextlib.suppress(UsageError, SyntaxError):
        if source.kind == "yaml":
            return parse_spec(parse_yaml(source.text)).id_paths()
        if source.kind == "python":
            return id_paths_in(source.text)
    return frozenset()


def load_mapping(settings: EventSettings) -> Mapping:
    source = settings.mapping
    if source.kind == "automatic":
        return ByNameMapping(settings)
    if source.kind == "python":
        return ScriptMapping(source, settings.timezone)
    if source.kind == "preset":
        return DeclaredMapping(Spec(extends=source.name), settings)
    try:
        spec = parse_spec(parse_yaml(source.text))
        return (DeclaredMapping if spec.kind == "events" else ProfileMapping)(spec, settings)
    except (UsageError, TypeError, RecursionError) as error:
        raise UsageError(f"{source.name}: {error}") from None
