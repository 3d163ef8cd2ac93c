"""What can be told of a mapping's code without running it."""

import ast
from collections.abc import Iterable, Iterator

from ampfill.transforms.core import fields
from ampfill.transforms.events.mapping.fingerprint import describe_code

_Assigned = dict[str, ast.expr]
_FUNCTIONS = ("to_events", "reshape")
_ENDS = (ast.Return, ast.Yield, ast.YieldFrom, ast.Raise)
_WHO_AND_WHEN = (*fields.ALL_IDS, "time")


def names_read(code: str) -> set[str]:
    nodes = ast.walk(ast.parse(code))
    return {one.id for one in nodes if isinstance(one, ast.Name) and isinstance(one.ctx, ast.Load)}


def gives_nothing(code: str) -> bool:
    """Whether the mapping's function can only return None."""
    functions = list(_functions_in(ast.parse(code)))
    nodes = (node for function in functions for node in ast.walk(function))
    ends = (one for one in nodes if isinstance(one, _ENDS))
    is_plain = len(functions) == 1 and not functions[0].decorator_list
    return is_plain and not any(getattr(one, "value", True) for one in ends)


def id_paths_in(code: str, row_argument: int = 0) -> frozenset[str]:
    """Find the paths that code takes whole ids from. A part of an id does not count."""
    tree = ast.parse(code)
    row, assigned = _argument(tree, row_argument), _assigned_in(tree)
    given = (value for name, value, _ in _fields_given(tree) if name in fields.ID_FIELDS)
    made_of = (set(_paths(value, row, _without(assigned, row))) for value in given)
    return frozenset(path for paths in made_of if len(paths) == 1 for path in paths)


def describe_new_identities(code: str, modules: Iterable[str]) -> list[object]:
    """Describe the code by which `reshape` gives events other ids or times than they had."""
    tree = ast.parse(code)
    event = _argument(tree, 0)
    assigned = _without(_assigned_in(tree), event)
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    given = [
        (name, value)
        for name, value, holder in _fields_given(tree)
        if name in _WHO_AND_WHEN
        and _keys(value, event, assigned) != (name,)
        and not _holds_properties(holder, assigned)
        and not isinstance(parents[holder], ast.Dict)
        and not _holds_properties(parents[holder], assigned)
    ]
    read = describe_definitions([value for _, value in given], [code, *modules], event)
    return [*sorted({repr([name, describe_code(value)]) for name, value in given}), *read]


def describe_definitions(nodes: list[ast.AST], texts: Iterable[str], but: str = "") -> list[str]:
    """Describe what some code reads of the definitions in these texts, directly or in turn."""
    every = [node for text in texts for node in ast.walk(ast.parse(text))]
    pending, seen, found = list(nodes), {but, *_FUNCTIONS}, set()
    while pending:
        parts = ast.walk(pending.pop())
        names = {getattr(one, key, "") for one in parts for key in ("id", "attr", "name")} - seen
        seen |= names
        definitions = [node for node in every if (names - {""}) & _names_defined(node)]
        pending += definitions
        found |= {repr(describe_code(node)) for node in definitions}
    return sorted(found)


def _names_defined(node: ast.AST) -> set[str]:
    match node:
        case ast.FunctionDef(name) | ast.ClassDef(name) | ast.AnnAssign(ast.Name(name)):
            return {name}
        case ast.Assign(targets):
            return {target.id for target in targets if isinstance(target, ast.Name)}
    return set()


def _functions_in(tree: ast.AST) -> Iterator[ast.FunctionDef]:
    return (n for n in ast.walk(tree) if isinstance(n, ast.FunctionDef) and n.name in _FUNCTIONS)


def _argument(tree: ast.AST, place: int) -> str:
    return next((one.arg for f in _functions_in(tree) for one in f.args.args[place:]), "")


def _assigned_in(tree: ast.AST) -> _Assigned:
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for node in ast.walk(tree):
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                pairs += zip(targets, values, strict=False)
            case ast.Assign(targets, value):
                pairs += [(target, value) for target in targets]
            case ast.For(target, value):
                pairs.append((target, value))
    return {target.id: value for target, value in pairs if isinstance(target, ast.Name)}


def _fields_given(tree: ast.AST) -> Iterator[tuple[object, ast.expr, ast.AST]]:
    """Yield each key that code sets, with its value and what holds it."""
    for node in ast.walk(tree):
        match node:
            case ast.Dict(keys, values):
                pairs = zip(keys, values, strict=True)
                yield from ((getattr(key, "value", None), value, node) for key, value in pairs)
            case ast.keyword(name, value):
                yield name, value, node
            case ast.Assign([ast.Subscript(holder, ast.Constant(key))], value) | ast.AugAssign(
                ast.Subscript(holder, ast.Constant(key)), _, value
            ):
                yield key, value, holder
            case ast.Delete([ast.Subscript(holder, ast.Constant(key))]) | ast.Call(
                ast.Attribute(holder, "pop"), [ast.Constant(key), *_]
            ):
                yield key, ast.Constant(None), holder


def _holds_properties(node: ast.AST, assigned: _Assigned) -> bool:
    """Whether this is plainly an object of properties, in which `time` is not the event's.

    Whatever is in doubt may be an event, as a missed change of an id would double history.
    """
    match node:
        case ast.Name(name) if name in assigned:
            return _holds_properties(assigned[name], _without(assigned, name))
        case ast.Dict(keys):
            return any(
                isinstance(key, ast.Constant) and key.value not in fields.FIELDS for key in keys
            )
        case ast.keyword(key) if key in fields.OBJECT_FIELDS:
            return True
        case ast.Subscript(holder, ast.Constant(key)) | ast.Call(
            ast.Attribute(holder, "get"), [ast.Constant(key), *_]
        ):
            return key in fields.OBJECT_FIELDS or _holds_properties(holder, assigned)
        case (
            ast.Call(ast.Attribute(holder, "copy" | "update"))
            | ast.Call(ast.Name("dict"), [holder, *_])
            | ast.BinOp(holder)
            | ast.AugAssign(holder)
            | ast.Assign([holder])
            | ast.IfExp(_, holder)
        ):
            return _holds_properties(holder, assigned)
    return False


def _paths(node: ast.AST, row: str, assigned: _Assigned) -> Iterator[str]:
    if keys := _keys(node, row, assigned):
        yield ".".join(keys)
    elif isinstance(node, ast.Name) and node.id in assigned:
        yield from _paths(assigned[node.id], row, _without(assigned, node.id))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _paths(child, row, assigned)


def _keys(node: ast.AST, row: str, assigned: _Assigned) -> tuple[str, ...] | None:
    """Return the keys in an expression like `row["a"].get("b")`, or None for any other."""
    match node:
        case ast.Name(name) if name in assigned:
            return _keys(assigned[name], row, _without(assigned, name))
        case ast.Name(name):
            return () if name == row else None
        case ast.Subscript(holder, ast.Constant(str(key))) | ast.Call(
            ast.Attribute(holder, "get"), [ast.Constant(str(key)), *_]
        ):
            above = _keys(holder, row, assigned)
            return None if above is None else (*above, key)
    return None


def _without(assigned: _Assigned, name: str) -> _Assigned:
    return {other: value for other, value in assigned.items() if other != name}
