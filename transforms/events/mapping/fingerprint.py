"""Fingerprints of mappings, which ledgers store to notice a change in what identifies an event.

Every key below is part of the stored format. They are spelled out, and never taken from names in
the code, so that a rename cannot lock anyone out of a ledger. A mapping file has all that decides
its events in its text. A function may also depend on its module's names, on its closure and on
bound arguments.
"""

import ast
import contextlib
import datetime as dt
import inspect
import linecache
import re
from collections.abc import Iterator, Mapping, Set
from decimal import Decimal
from enum import Enum
from functools import partial
from itertools import compress
from types import CodeType, FunctionType, MethodType
from typing import Any
from zoneinfo import ZoneInfo

from xxhash import xxh3_64_hexdigest

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.events.mapping.declared.spec import Condition, Rule, Spec
from ampfill.transforms.events.mapping.presets import orders

Description = dict[str, Any]

# Python's releases differ in whether these exist, and none changes what the code does.
_IGNORED_SYNTAX = ("ctx", "kind", "type_comment", "type_ignores")


def fingerprint(*parts: object) -> str:
    return xxh3_64_hexdigest(jsontext.canonical(parts))


def only_set(description: Description) -> Description:
    """Leave unset options out, so that adding one in a release keeps old fingerprints."""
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
    """Remove, from code that writes an event as a dict, the entries that do not identify it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Dict):
            names = [key.value if isinstance(key, ast.Constant) else None for key in node.keys]
            if "event_type" in names:
                kept = [name in fields.IDENTIFYING or name not in fields.FIELDS for name in names]
                node.keys = list(compress(node.keys, kept))
                node.values = list(compress(node.values, kept))
    return tree


def describe_code(node: object) -> object:
    """Describe a syntax tree in a form that, unlike `ast.unparse`, suits every Python version."""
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


_PLAIN = (type(None), str, bytes, int, float, Decimal, Enum, re.Pattern)
_OF_TIME = (dt.date, dt.time, dt.timedelta, dt.timezone, ZoneInfo)


def innermost(function: Any) -> tuple[FunctionType | None, int]:
    """The Python function that a call ends in, and how many of its arguments precede the row."""
    bound = 0
    while not isinstance(function := inspect.unwrap(function), FunctionType):
        if isinstance(function, partial):
            function, bound = function.func, bound + len(function.args)
        elif isinstance(function, MethodType):
            function, bound = function.__func__, bound + 1
        elif isinstance(type(function).__call__, FunctionType):
            function, bound = type(function).__call__, bound + 1
        else:
            return None, 0
    return function, bound


def as_to_events(function: FunctionType, bound: int = 0) -> str:
    """Write a function as a mapping file would have it, or nothing if it has no source."""
    code, definitions = function.__code__, []
    linecache.checkcache(code.co_filename)
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except (SyntaxError, ValueError):
        return ""
    parameters = ", ".join(
        list(inspect.signature(function, follow_wrapped=False).parameters)[bound:]
    )
    for node in ast.walk(tree):
        if body := _body_if_defines(node, code):
            definition: Any = ast.parse(f"def to_events({parameters}): pass").body[0]
            definition.body = body
            definitions.append(ast.unparse(definition))
    return "\n".join(definitions)


def _body_if_defines(node: ast.AST, code: CodeType) -> list[ast.stmt]:
    """Return a node's body if it defines this code. Lambdas on one line are not told apart."""
    if isinstance(node, ast.Lambda):
        is_it = (code.co_name, code.co_firstlineno) == ("<lambda>", node.lineno)
        return [ast.Return(node.body)] if is_it else []
    if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
        first_line = min([node.lineno, *(one.lineno for one in node.decorator_list)])
        return node.body if first_line == code.co_firstlineno else []
    return []


class Describer:
    """Describes a function and what its own module defines. All else counts only by its name."""

    def __init__(self, module: str | None) -> None:
        self._module = module
        self._path: set[int] = set()

    def __call__(self, value: Any, is_held: bool = True) -> object:
        """Describe a value as JSON. `is_held` is false if code reaches it only by a global name."""
        if isinstance(value, _PLAIN + _OF_TIME):
            return ascii(value)
        if id(value) in self._path:
            return "again"
        self._path.add(id(value))
        try:
            return self._parts(value, is_held)
        finally:
            self._path.remove(id(value))

    def _parts(self, value: Any, is_held: bool) -> object:
        match value:
            case dict():
                return sorted((self(pair) for pair in value.items()), key=repr)
            case Set():
                return sorted(map(self, value), key=repr)
            case list() | tuple():
                return list(map(self, value))
            case partial():
                return self((value.func, value.args, value.keywords))
            case MethodType():
                return self((value.__func__, value.__self__))
            case FunctionType() if is_held or value.__module__ == self._module:
                return self._function(value)
            case property():
                return self(value.fget)
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):
            return self(value.__wrapped__ if callable(value) else wrapped, is_held)
        kind = value if inspect.isclass(value) or inspect.isroutine(value) else type(value)
        if kind.__module__ != self._module:
            return kind.__name__
        members = getattr(value, "__dict__", {}).items()
        own = {k: v for k, v in members if k in ("__init__", "__call__") or k[:2] != "__"}
        return self((own, value.__bases__ if inspect.isclass(value) else kind))

    def _function(self, function: FunctionType) -> object:
        if text := as_to_events(function):
            tree = without_other_fields(ast.parse(text))
            code, names = describe_code(tree), {n.id for n in ast.walk(tree) if type(n) is ast.Name}
        else:
            blocks = list(_blocks_of(function.__code__))
            code = [self((b.co_code, b.co_names, b.co_consts)) for b in blocks]
            names = {name for block in blocks for name in (*block.co_names, *block.co_freevars)}
        held = _held_by(function)
        return code, {
            name: self(held[name]) if name in held else self(function.__globals__[name], False)
            for name in names
            if name in held or (name in function.__globals__ and not _is_local(name, function))
        }


def _is_local(name: str, function: FunctionType) -> bool:
    return not any(name in block.co_names for block in _blocks_of(function.__code__))


def _held_by(function: FunctionType) -> Mapping[str, Any]:
    """Return the values of a function's default arguments and of its closure, by name."""
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    held = {one.name: one.default for one in parameters if one.default is not one.empty}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            held[name] = cell.cell_contents
    return held


def _blocks_of(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks_of(constant)
