"""From --mapping to all the text that a mapping needs, so that it can travel inside the job."""

import contextlib
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import yaml

from ampfill.pipeline.config.settings import read_text
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import nearest, show
from ampfill.transforms.core.scalars import plain
from ampfill.transforms.events.mapping.declared.spec import parse_yaml
from ampfill.transforms.events.mapping.loading import spec_of
from ampfill.transforms.events.mapping.presets.registry import PRESETS
from ampfill.transforms.events.mapping.python.code import Code
from ampfill.transforms.events.mapping.python.modules import modules_of
from ampfill.transforms.events.settings import MappingSource
from ampfill.transforms.runtime import storage


def mapping_source(given: str | MappingSource | None) -> MappingSource:
    source = _named(given, "--mapping") if isinstance(given, str) else given or MappingSource()
    if source.kind not in ("python", "function"):
        return source
    if source.kind == "python":
        read = partial(_module_text, source)
        source = replace(source, modules=modules_of(source.text, read))
    settings = Code(source).settings
    base = _base(source.name, source.folder, **settings) if "extends" in settings else None
    return replace(source, base=base)


def declared_mapping(rules: Mapping[str, Any], name: str) -> MappingSource:
    """Write a dict as YAML in which every value is quoted and tagged, and so keeps its type."""
    try:
        text = yaml.safe_dump(plain(rules), default_style='"', sort_keys=False)
    except (TypeError, RecursionError) as error:
        raise UsageError(f"In {name}, write only what a YAML file could hold: {error}.") from None
    return MappingSource("yaml", name, text)


def _named(given: str, where: str, folder: str = "") -> MappingSource:
    """Find a preset, or read a file. A relative path starts from `folder`."""
    if given in PRESETS:
        return MappingSource("preset", given)
    path = given if storage.is_remote(given) else os.path.join(folder, os.path.expanduser(given))
    if not re.search("[./]", given) and not os.path.isfile(path):
        match = nearest(given, PRESETS)
        advice = f"Did you mean {match}?" if match else f"The presets are: {', '.join(PRESETS)}."
        raise UsageError(f"{where} {show(given)} is neither a file nor a preset. {advice}")
    text = read_text(path if folder else given, where)
    return MappingSource(
        "python" if given.lower().endswith(".py") else "yaml", given, text, storage.absolute(path)
    )


def _module_text(source: MappingSource, name: str) -> str | None:
    path, is_there = source.folder + name, False
    with contextlib.suppress(Exception):  # A bucket may refuse to say what it lacks.
        is_there = path != source.path and storage.exists(path)
    return read_text(path, "the mapping's module") if is_there else None


def _base(name: str, folder: str, extends: object, **settings: Any) -> MappingSource:
    """Load the mapping that some code extends, and add the code's own settings to it."""
    given = os.fspath(extends) if isinstance(extends, os.PathLike) else extends
    if not isinstance(given, str) or given.lower().endswith(".py"):
        raise UsageError(f"In {name}, `extends` must name a preset or a YAML mapping.")
    base = _named(given, f"{name}'s `extends`", folder)
    if (spec := spec_of(base)) and spec.kind != "events":
        raise UsageError(f"{name} extends {given}, which maps {spec.kind}. reshape is for events.")
    if not settings:
        return base
    rules = parse_yaml(base.text) if base.text else {"extends": base.name}
    return replace(declared_mapping(rules | settings, name), path=base.path)
