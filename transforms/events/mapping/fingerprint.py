"""Fingerprints of mappings, which ledgers store.

Every key below is part of the stored format. They are spelled out, and never taken from names in
the code, so that a rename cannot lock anyone out of a ledger.
"""

import ast
from dataclasses import replace
from itertools import compress
from typing import Any

from xxhash import xxh3_64_hexdigest

from transforms.core import fields, jsontext
from transforms.events.mapping.declared.spec import Block, Choice, Condition, Rule, Spec

Description = dict[str, Any]

# Python's releases differ in whether these exist, and none changes what the code does.
_IGNORED_SYNTAX = ("ctx", "kind", "type_comment", "type_ignores")


def fingerprint(*parts: object) -> str:
    return xxh3_64_hexdigest(jsontext.canonical(parts))


def only_set(description: Description) -> Description:
    """Unset options are left out, so that adding one in a release keeps old fingerprints."""
    return {key: value for key, value in description.items() if value not in (None, {})}


def describe_spec(spec: Spec) -> Description:
    """All but `where`."""
    return only_set(
        {
            "values": {name: _choice(choice) for name, choice in spec.values.items()},
            "blocks": {name: _block(block) for name, block in spec.blocks.items()},
            "rename_events": spec.rename_events,
            "identical_rows": "keep" if spec.identical_rows == "keep" else None,
            "key": spec.key or None,
            "extends": spec.extends,
            "preset_options": spec.preset_options,
        }
    )


def describe_identity(spec: Spec) -> Description:
    """`optional` is left out: it decides only whether a file is refused."""
    rules = {
        name: _choice(tuple(replace(rule, optional=False) for rule in spec.values[name]))
        for name in fields.IDENTIFYING
        if name in spec.values
    }
    return rules | {
        "key": spec.key or None,
        "rename_events": spec.rename_events or None,
        "identical_rows": "keep" if spec.identical_rows == "keep" else None,
        "extends": spec.extends,
        "preset_options": spec.preset_options or None,
    }


def describe_condition(condition: Condition) -> Description:
    return {"path": condition.path, "texts": condition.texts, "negated": condition.negated}


def _choice(choice: Choice) -> list[Description]:
    return list(map(_rule, choice))


def _rule(rule: Rule) -> Description:
    return only_set(
        {
            "columns": rule.columns or None,
            "template": rule.template,
            "value": rule.value,
            "type": rule.type,
            "default": rule.default,
            "optional": rule.optional or None,
            "format": rule.format,
            "unit": rule.unit,
            "timezone": rule.timezone,
            "operator": rule.operator,
            "hash": rule.hash,
        }
    )


def _block(block: Block) -> Description:
    return only_set(
        {
            "sources": _choice(block.sources) or None,
            "rest": block.rest or None,
            "exclude": block.exclude or None,
            "fields": {name: _choice(choice) for name, choice in block.fields.items()},
            "operator": block.operator,
        }
    )


def without_other_fields(tree: ast.Module) -> ast.Module:
    """Code that writes an event as a dict display, less the entries that do not identify it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Dict):
            names = [key.value if isinstance(key, ast.Constant) else None for key in node.keys]
            if "event_type" in names:
                kept = [name in fields.IDENTIFYING or name not in fields.FIELDS for name in names]
                node.keys = list(compress(node.keys, kept))
                node.values = list(compress(node.values, kept))
    return tree


def describe_code(node: object) -> object:
    """Python's syntax tree in a form that does not vary with its version, as `ast.unparse` does."""
    if isinstance(node, list):
        return list(map(describe_code, node))
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        parts = [part for part in node.values if getattr(part, "value", None) != ""]
        return ["JoinedStr", describe_code(parts)]
    if isinstance(node, ast.AST):
        given = ((name, value) for name, value in ast.iter_fields(node) if value not in (None, []))
        children = {name: describe_code(v) for name, v in given if name not in _IGNORED_SYNTAX}
        return [type(node).__name__, children]
    return node
