"""Turning a mapping's source into a mapping, and trying it on an input's first rows."""

import ast
import contextlib

from ampfill.transforms.core import fields
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.events.mapping.by_name import ByNameMapping
from ampfill.transforms.events.mapping.declared.mapping import DeclaredMapping, ProfileMapping
from ampfill.transforms.events.mapping.declared.spec import Spec, parse_spec, parse_yaml
from ampfill.transforms.events.mapping.fingerprint import (
    describe_code,
    describe_identity,
    only_set,
    without_other_fields,
)
from ampfill.transforms.events.mapping.keys import check_key
from ampfill.transforms.events.mapping.loaders import unwrap_envelopes
from ampfill.transforms.events.mapping.presets.preset import Preset
from ampfill.transforms.events.mapping.presets.registry import PRESETS
from ampfill.transforms.events.mapping.protocol import RowMapping
from ampfill.transforms.events.mapping.python.mappings import ReshapedMapping, ScriptMapping
from ampfill.transforms.events.mapping.python.syntax import (
    describe_definitions,
    describe_new_identities,
    id_paths_in,
)
from ampfill.transforms.events.mapping.source import Shape
from ampfill.transforms.events.settings import EventSettings, MappingSource


def id_templates_of(source: MappingSource) -> frozenset[str]:
    """Find what makes a row's ids, as `{who}` or `{tenant}:{id}`. No mapping code is run."""
    paths = templates = frozenset[str]()
    with contextlib.suppress(UsageError, SyntaxError):
        if spec := spec_of(source):
            paths, templates = spec.id_paths(), spec.id_templates()
        if source.kind in ("python", "function"):
            paths |= id_paths_in(source.text, row_argument=1 if source.base else 0)
    return templates.union(f"{{{path}}}" for path in paths)


def spec_of(source: MappingSource) -> Spec | None:
    """Parse a preset's name, a YAML mapping, or the one of these that code extends."""
    source = source.base or source
    if source.kind == "preset":
        return Spec(extends=source.name)
    try:
        return parse_spec(parse_yaml(source.text)) if source.kind == "yaml" else None
    except (UsageError, TypeError, RecursionError) as error:
        raise UsageError(f"{source.name}: {error}") from None


def preset_of(source: MappingSource) -> Preset | None:
    return PRESETS.get((spec_of(source) or Spec()).extends or "")


def load_mapping(settings: EventSettings) -> RowMapping:
    source = settings.mapping
    if not (spec := spec_of(source)):
        return ByNameMapping() if source.kind == "automatic" else ScriptMapping(source)
    if source.base:
        return ReshapedMapping(spec, settings)
    return (DeclaredMapping if spec.kind == "events" else ProfileMapping)(spec, settings)


def identity_of(source: MappingSource) -> dict[str, object]:
    """Describe, by name, the rules that say which event a row is. No mapping code is run.

    A table of profiles has none, as a profile may be sent again under any rules.
    """
    modules = [text for _, text in source.modules]
    if spec := spec_of(source):
        rules = describe_identity(spec) if spec.kind == "events" else {}
        changes = describe_new_identities(source.text, modules) if source.base else None
        return rules | ({"the ids or times that `reshape` sets": changes} if changes else {})
    if source.kind == "automatic":
        return dict.fromkeys(fields.IDENTIFYING, "by name")
    if source.kind == "python":
        tree = without_other_fields(ast.parse(source.text))
        imported = {"the code that it imports": describe_definitions([tree], modules) or None}
        return only_set({"the Python mapping's code": describe_code(tree), **imported})
    code = getattr(source, "identity", source.text)
    return {"the function's code, or a value that it reads": code}


def review_mapping(settings: EventSettings, sample: RowSet) -> list[str]:
    """Describe the mapping in lines for the user. Raises UsageError if it plainly does not fit."""
    mapping = load_mapping(settings)
    sample = unwrap_envelopes(sample, mapping.fits, mapping.paths).filled()
    shape = Shape.of(sample)
    check_key(mapping.key, shape)
    return mapping.review(shape, sample.rows)
