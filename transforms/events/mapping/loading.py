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


def id_templates_of(source: MappingSource) -> frozenset[str]:
    """Like `{who}` or `{tenant}:{id}`, what gives a row's ids. None of a mapping's code is run."""
    paths = templates = frozenset[str]()
    with contextlib.suppress(UsageError, SyntaxError):
        if source.kind == "yaml":
            spec = parse_spec(parse_yaml(source.text))
            paths, templates = spec.id_paths(), spec.id_templates()
        elif source.kind == "python":
            paths = id_paths_in(source.text)
    return templates.union(f"{{{path}}}" for path in paths)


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
