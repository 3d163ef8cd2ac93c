"""Fingerprints of mappings, which ledgers store.

Every key below is part of the stored format. They are spelled out, and never taken from names in
the code, so that a rename cannot lock anyone out of a ledger.
"""

import ast
from itertools import compress
from typing import Any

from xxhash import xxh3_64_hexdigest

from transforms.core import fields, jsontext
from transforms.events.mapping.declared.spec import Condition, Rule, Spec
from transforms.events.mapping.presets import orders

Description = dict[str, Any]

# Python's releases differ in whether these exist, and none changes what the code does.
_IGNORED_SYNTAX = ("ctx", "kind", "type_comment", "type_ignores")


def fingerprint(*parts: object) -> str:
    return xxh3_64_hexdigest(jsontext.canonical(parts))


def only_set(description: Description) -> Description:
    """Unset options are left out, so that adding one in a release keeps old fingerprints."""
    return {key: value for key, value in description.items() if value not in (None, {})}


def describe_identity(spec: Spec) -> Description:
    """Describe the rules that say which event a row is.

    `optional` and `repeated_orders` are left out, as they decide only which rows go.
    """
    options = {name: one for name, one in spec.preset_options.items() if name != orders.OPTION}
    rules = {
        name: list(map(_rule, spec.values[name]))
        for name in fields.IDENTIFYING
        if name in spec.values
    }
    return rules | {
        "key": spec.key or None,
        "rename_events": spec.rename_events or None,
        "identical_rows": "keep" if spec.identical_rows == "keep" else None,
        "extends": spec.extends,
        "preset_options": options or None,
    }


def describe_condition(condition: Condition) -> Description:
    return {"path": condition.path, "texts": condition.texts, "negated": condition.negated}


def _rule(rule: Rule) -> Description:
    return only_set(
        {
            "columns": rule.columns or None,
            "template": rule.template,
            "value": rule.value,
            "type": rule.type,
            "default": rule.default,
            "format": rule.format,
            "unit": rule.unit,
            "timezone": rule.timezone,
            "operator": rule.operator,
            "hash": rule.hash,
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
