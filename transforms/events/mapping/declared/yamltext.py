"""YAML as plain data. It never runs code, and NO, 007 and 12:30 stay text."""

import re
from typing import Any

import yaml

from transforms.core.errors import UsageError

_MAX_NODES = 100_000
_MAX_CHARACTERS = 2_000_000
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9]\d*)",
    "float": r"-?(0|[1-9]\d*)\.\d+",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [
            (f"tag:yaml.org,2002:{kind}", re.compile(rf"(?:{pattern})\Z"))
            for kind, pattern in _SCALARS.items()
        ]
    }


def parse_yaml(text: str) -> Any:
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_nodes(root)
        return loader.construct_document(root)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error)[:200]
        where = f" at line {mark.line + 1}" if mark else ""
        raise UsageError(f"It is not valid YAML{where}: {problem}.") from None
    except (ValueError, LookupError, AttributeError, TypeError, OverflowError) as error:
        raise UsageError(
            f"A value does not fit its type ({str(error)[:80]}). Remove its tag, or quote it."
        ) from None


def _check_nodes(root: yaml.Node) -> None:
    """Refuse repeated keys, where YAML would keep the last, and aliases that multiply."""
    pending, characters = [root], 0
    for _ in range(_MAX_NODES):
        if not pending:
            return
        node = pending.pop()
        if isinstance(node, yaml.ScalarNode):
            characters += len(node.value)
            if characters > _MAX_CHARACTERS:
                raise UsageError(f"It is over {_MAX_CHARACTERS:,} characters, with its aliases.")
            # JSON writes an emoji as two escapes, which YAML leaves apart.
            node.value = node.value.encode("utf-16", "surrogatepass").decode("utf-16")
        elif isinstance(node, yaml.SequenceNode):
            pending += node.value
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                    line = key.start_mark.line + 1
                    raise UsageError(f"The key at line {line} is repeated, or is not a plain name.")
                seen.add(key.value)
                pending += (key, value)
    raise UsageError(f"It has over {_MAX_NODES:,} values once its aliases are expanded.")
