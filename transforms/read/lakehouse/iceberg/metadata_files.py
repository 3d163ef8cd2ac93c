"""Which of the metadata files in a table's folder is current, with no catalog to say so."""

import gzip
import json
import re
from collections import Counter
from typing import Any

from transforms.core.errors import UsageError
from transforms.read.lakehouse.snapshot import Opener
from transforms.runtime import storage

_NAME = re.compile(r"(.*?)(\.gz)?\.metadata\.json(\.gz)?")
_NUMBERED = re.compile(r"v(\d+)|(\d+)(?:-[\da-f]{8}-.*)?")
_HINT = "version-hint.text"


def read_metadata(path: str, open_file: Opener = storage.open_raw) -> dict[str, Any]:
    with open_file(path) as file:
        data = file.read()
    return dict(json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data))


def current_metadata(table: str) -> str:
    """Raises UsageError rather than guess, as an older file would bring deleted rows back."""
    folder = storage.join(table, "metadata", "")
    names = [entry.path.removeprefix(folder) for entry in storage.files_in(folder)]
    paths = {found[1]: folder + found[0] for found in map(_NAME.fullmatch, names) if found}
    if _HINT in names and (stem := _hinted(storage.read(folder + _HINT), paths)):
        return paths[stem]
    if not paths:
        raise UsageError(f"{folder} has no metadata file. Copy the whole table.")
    numbers = {stem: _number_of(stem) for stem in paths}
    highest = max(paths, key=lambda stem: (numbers[stem], stem))
    if rival := _rival_of(highest, numbers, paths):
        raise UsageError(
            f"Either {paths[highest]} or {storage.name_of(paths[rival])} may be the table's "
            "current metadata. Pass the right one as --input, or name the table in its catalog, "
            "as iceberg://CATALOG/NAMESPACE.TABLE."
        )
    return paths[highest]


def _hinted(content: bytes, paths: dict[str, str]) -> str | None:
    """The hint is written after the commit, so it may lag."""
    hint = content.decode("utf-8-sig", "replace").strip()
    stem = named[1] if (named := _NAME.fullmatch(hint)) else hint
    if stem.isdecimal() and f"v{int(stem)}" in paths:
        number = int(stem)
        while f"v{number + 1}" in paths:
            number += 1
        return f"v{number}"
    return stem if stem in paths else None


def _number_of(stem: str) -> int:
    found = _NUMBERED.fullmatch(stem)
    return int(found[1] or found[2]) if found else -1


def _rival_of(highest: str, numbers: dict[str, int], paths: dict[str, str]) -> str | None:
    """A commit that failed leaves a twin, and a table that is made again counts from 0."""
    counts = Counter(numbers.values())
    suspects = [
        stem
        for stem, number in numbers.items()
        if stem != highest and (number < 0 or counts[number] > 1 or number + 1 not in counts)
    ]
    written = read_metadata(paths[highest])["last-updated-ms"] if suspects else 0
    for stem in suspects:
        is_twin = numbers[stem] == numbers[highest]
        if is_twin or read_metadata(paths[stem])["last-updated-ms"] > written:
            return stem
    return None
