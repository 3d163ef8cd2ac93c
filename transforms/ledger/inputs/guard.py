"""The mapping guard: what identifies an event must not change for an export that has been sent."""

from collections import defaultdict
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import NamedTuple

from transforms.core.names import listed
from transforms.ledger.inputs.history import InputRecord
from transforms.ledger.inputs.terms import REPLAYED, Terms
from transforms.runtime import storage

READING_RULE = "the reading flags"
FLAG_RULES = ("--timezone", "--time_format")


class Conflict(NamedTuple):
    source: str
    rules: list[str]
    """The names of the rules that have changed."""

    def message(self) -> str:
        return (
            f"What identifies an event has changed since events from {self.source} were sent: "
            f"{listed(self.rules)}. Rows that were sent may now get new insert_ids, which would "
            "double the history. Go back to the earlier settings, or `ampfill replay` only the "
            "dead letters. "
            "To send all the same, pass --allow_mapping_change once."
        )


def conflicts(
    spec: Terms, planned: list[InputRecord], earlier: list[InputRecord]
) -> list[Conflict]:
    if not spec.rules or not planned:
        return []
    sent = [one for one in earlier if one.sent and not one.is_profiles]
    # Two named inputs may read the same files, each in its own way.
    related = [one for one in sent if not (spec.name and one.input) or one.input == spec.name]
    return list(_of_files(spec, planned, related)) or list(_of_export(spec, planned, related))[:1]


def _of_files(
    spec: Terms, planned: list[InputRecord], sent: list[InputRecord]
) -> Iterator[Conflict]:
    by_name = defaultdict(list)
    for one in sent:
        for name in filter(None, (one.path, one.beginning)):
            by_name[name].append(one)
    for reading in planned:
        same_file = by_name.get(reading.path, []) + by_name.get(reading.beginning, [])
        yield from _unless_one_agrees(spec, reading.path, same_file, ())


def _of_export(
    spec: Terms, planned: list[InputRecord], sent: list[InputRecord]
) -> Iterator[Conflict]:
    """New files are guarded too: they may hold rows that were sent from others."""
    sent = [one for one in sent if not one.mapping.endswith(REPLAYED)]
    if spec.name:
        latest = [one for one in sent if one.input == spec.name][-1:]
        yield from _unless_one_agrees(spec, f"the input {spec.name}", latest, (READING_RULE,))
    if spec.mapping_file:
        latest = [one for one in sent if one.mapping_file == spec.mapping_file][-1:]
        source = f"files mapped by {spec.mapping_file}"
        yield from _unless_one_agrees(spec, source, latest, (READING_RULE, *FLAG_RULES))
    if table := planned[0].table:
        latest = [one for one in sent if one.table == table][-1:]
        yield from _unless_one_agrees(spec, f"the table {table}", latest, (READING_RULE,))
    nearby = [one for one in sent if any(_matches(one.path, glob) for glob in spec.patterns)]
    yield from _unless_one_agrees(spec, listed(spec.patterns), nearby, (READING_RULE,))
    # With no mapping file to go by, a file that has taken another's place is the same export.
    folders = {_folder(reading.path) for reading in planned if reading.version}
    kind = (spec.mapping_file, spec.rules.get("extends"))
    alike = [one for one in sent if (one.mapping_file, one.rules.get("extends")) == kind]
    beside = [one for one in alike if _folder(one.path) in folders]
    for conflict in _unless_one_agrees(spec, listed(folders), beside, (READING_RULE,)):
        if not storage.exists(beside[-1].path):
            yield conflict


def _unless_one_agrees(
    spec: Terms, source: str, readings: list[InputRecord], ignored: tuple[str, ...]
) -> Iterator[Conflict]:
    differences = [_difference(spec, reading, ignored) for reading in readings]
    pairs = zip(readings, differences, strict=True)
    # A replay covers a few rows, and so says nothing for the rest of its file.
    agrees = any(rules is None and not one.mapping.endswith(REPLAYED) for one, rules in pairs)
    changed = [rules for rules in differences if rules is not None]
    if changed and not agrees:
        yield Conflict(source, changed[-1])


def _difference(spec: Terms, reading: InputRecord, ignored: tuple[str, ...]) -> list[str] | None:
    if reading.rules == spec.rules_without_encoding:
        return None
    names = dict.fromkeys([*spec.rules, *reading.rules])
    changed = [n for n in names if n not in ignored and spec.rules.get(n) != reading.rules.get(n)]
    return changed or None


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


def _matches(path: str, pattern: str) -> bool:
    pattern = pattern.rstrip("/")
    is_inside = f"{path}/".startswith(f"{pattern}/")
    return is_inside or fnmatchcase(path, pattern) or fnmatchcase(path, f"{pattern}/*")
