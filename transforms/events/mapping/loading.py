"""Turning a mapping's source into a mapping."""

from transforms.core.errors import UsageError
from transforms.events.mapping.by_name import ByNameMapping
from transforms.events.mapping.declared.mapping import DeclaredMapping
from transforms.events.mapping.declared.profiles import ProfileMapping
from transforms.events.mapping.declared.spec import Spec, parse_spec
from transforms.events.mapping.declared.yamltext import parse_yaml
from transforms.events.mapping.protocol import Mapping
from transforms.events.mapping.script import ScriptMapping
from transforms.events.settings import EventSettings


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
