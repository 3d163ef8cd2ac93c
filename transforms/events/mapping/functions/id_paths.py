"""The columns of which a Python mapping makes its ids, as far as its code plainly shows."""

import ast
from collections.abc import Iterator

from transforms.core.fields import ID_FIELDS

_Assigned = dict[str, ast.expr]


def id_paths_in(code: str) -> frozenset[str]:
    """Where an id is made of several columns, none of them is an id by itself."""
    nodes = list(ast.walk(ast.parse(code)))
    functions = (n for n in nodes if isinstance(n, ast.FunctionDef) and n.name == "to_events")
    row = next((argument.arg for one in functions for argument in one.args.args), "")
    assigned = {
        target.id: node.value
        for node in nodes
        if isinstance(node, ast.Assign)
        for target in node.targets
        if isinstance(target, ast.Name) and target.id != row
    }
    made_of = (set(_paths(value, row, assigned)) for node in nodes for value in _ids_given(node))
    return frozenset(path for paths in made_of if len(paths) == 1 for path in paths)


def _ids_given(node: ast.AST) -> Iterator[ast.expr]:
    match node:
        case ast.Dict(keys, values):
            pairs = zip(keys, values, strict=True)
            yield from (value for key, value in pairs if getattr(key, "value", None) in ID_FIELDS)
        case ast.keyword(name, value) | ast.Assign([ast.Subscript(_, ast.Constant(name))], value):
            yield from [value] * (name in ID_FIELDS)


def _paths(node: ast.AST, row: str, assigned: _Assigned) -> Iterator[str]:
    if keys := _keys(node, row, assigned):
        yield ".".join(keys)
    elif isinstance(node, ast.Name) and node.id in assigned:
        yield from _paths(assigned[node.id], row, _without(assigned, node.id))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _paths(child, row, assigned)


def _keys(node: ast.AST, row: str, assigned: _Assigned) -> tuple[str, ...] | None:
    """Of `row["a"].get("b")`. None for any other expression."""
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
