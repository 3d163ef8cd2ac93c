"""What the first release stored of a mapping."""

import ast

from transforms.events.mapping.fingerprint import fingerprint
from transforms.events.mapping.protocol import Mapping
from transforms.events.settings import MappingSource


def first_fingerprints(
    mapping: Mapping, source: MappingSource, flags: list[object]
) -> frozenset[str]:
    contents = [mapping.content()]
    if source.kind == "python":
        contents.append(ast.unparse(ast.parse(source.text)))
    return frozenset(fingerprint(content, *flags) for content in contents)
