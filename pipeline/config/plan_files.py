"""--tracking_plan: reading the CSV files in which Amplitude exports a plan.

The file of events has a row for each event type or group of properties, and then one for each of
its properties. Such a row may repeat its object's cells, or leave them empty. The file of user
properties has a row for each. `Action` is `Ignore` for what is unexpected, blocked or deleted.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ampfill.transforms.core.dead_letters import DeadLetter, place_of
from ampfill.transforms.core.doubts import REASONS
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import fold, listed, show
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.tracking_plan import KINDS_OF_TYPE, Bounds, Rule, TrackingPlan
from ampfill.transforms.read.files.listing import list_files
from ampfill.transforms.read.files.ranges import FileRange, read_range
from ampfill.transforms.read.formats.file_part import ReadSettings, parsed
from ampfill.transforms.runtime import storage

_MOST_ROWS = 200_000
_AS_EXPORTED = ReadSettings(dialect="csv", decimal="point")
"""A regex has backslashes, and `1,2` is a list of values."""
_HOW_TO_EXPORT = "In Amplitude Data, export the CSV file from Events, or from User Properties."


@dataclass(frozen=True)
class _Row:
    place: str
    cells: dict[str, str]
    """The cells by their folded names, as exports differ in case."""

    def __getitem__(self, column: str) -> str:
        return self.cells.get(fold(column), "")

    def has_column(self, column: str) -> bool:
        return fold(column) in self.cells

    def is_set(self, column: str) -> bool:
        return self[column].lower() == "true"

    def items(self, column: str) -> list[str]:
        return [item.strip() for item in self[column].split(",") if item.strip()]

    @property
    def is_planned(self) -> bool:
        return self["Action"].lower() not in ("ignore", "remove")

    def error(self, column: str, fault: str) -> UsageError:
        return UsageError(
            f"--tracking_plan {self.place}: `{column}` is {show(self[column])}, which {fault}."
        )


@dataclass
class _Object:
    """An event type, or a group of properties."""

    is_planned: bool = False
    has_own_row: bool = False
    """Whether it has a row with no property, whose `Action` can only be about itself."""
    rules: dict[str, Rule] = field(default_factory=dict)
    groups: list[str] = field(default_factory=list)


def load_plan(paths: Sequence[str]) -> TrackingPlan | None:
    """Read a plan's files. Raises UsageError."""
    objects: dict[tuple[str, str], _Object] = {}
    users: dict[str, Rule] | None = None
    for path in paths:
        rows = list(_rows_in(path))
        if not rows:
            raise UsageError(f"--tracking_plan {path} plans nothing. {_HOW_TO_EXPORT}")
        _add_objects([row for row in rows if row.has_column("Object name")], objects)
        for row in (row for row in rows if not row.has_column("Object name")):
            users = users or {}
            if row["Property name"] and row.is_planned:
                users[row["Property name"].removeprefix("gp:")] = _rule_in(row, is_required=False)
    return TrackingPlan(_events_among(objects) if objects else None, users) if paths else None


def _rows_in(path: str) -> Iterator[_Row]:
    try:
        count, entries = 0, list(list_files([storage.absolute(path)], ()))
    except UsageError as error:
        raise UsageError(f"--tracking_plan {str(error).removeprefix('--input ')}") from None
    for entry in entries:
        for item in parsed(read_range(FileRange(entry.path, entry.size, 0), _AS_EXPORTED)):
            if isinstance(item, DeadLetter):
                cause = REASONS[item.reason].partition(". ")[0]
                raise UsageError(
                    f"--tracking_plan {place_of(item.origin, item.position)} cannot be read as CSV "
                    f"in UTF-8. {cause}. {_HOW_TO_EXPORT}"
                )
            if not isinstance(item, RowSet):
                continue
            _check_columns(path, item.columns)
            if (count := count + len(item)) > _MOST_ROWS:
                raise UsageError(f"--tracking_plan {path} has over {_MOST_ROWS:,} rows. Is it one?")
            for position, row in zip(item.positions.tolist(), item.rows, strict=True):
                cells = {fold(n): "" if v is None else str(v).strip() for n, v in row.items()}
                yield _Row(place_of(item.origin, position), cells)


def _check_columns(path: str, columns: Sequence[str]) -> None:
    folded = set(map(fold, columns))
    if not (folded >= {"objecttype", "objectname"} or "propertyname" in folded):
        raise UsageError(
            f"--tracking_plan {path} is no tracking plan: it has neither the columns `Object type` "
            f"and `Object name`, nor `Property name`. {_HOW_TO_EXPORT}"
        )


def _add_objects(rows: list[_Row], objects: dict[tuple[str, str], _Object]) -> None:
    kind, current = "", None
    for row in rows:
        name, is_group_row = row["Event property name"], "group" in fold(row["Property type"])
        if row["Object name"]:
            kind = fold(row["Object type"]) or kind
            if kind not in ("event", "propertygroup"):
                raise row.error("Object type", "is neither Event nor Property Group")
            is_first = (kind, row["Object name"]) not in objects
            current = objects.setdefault((kind, row["Object name"]), _Object())
            if not current.has_own_row:
                current.is_planned |= row.is_planned
                current.has_own_row = is_first and not name
        if current is None and name:
            raise row.error("Event property name", "follows no event or group")
        if current and row.is_planned:
            current.groups += [row["Property group names"], *row.items("Property group names")]
            current.groups += [name] * is_group_row
            if name:
                current.rules[name] = _rule_in(row, row.is_set("Property required"))


def _events_among(objects: dict[tuple[str, str], _Object]) -> dict[str, dict[str, Rule]]:
    """Give each planned type its own properties, and those of its groups."""
    planned = {key: one for key, one in objects.items() if one.is_planned}
    # The plan travels with the job, and is far smaller if equal rules are one object.
    events, shared = {}, dict[Rule, Rule]()
    for (kind, name), event in planned.items():
        if kind == "event":
            rules: dict[str, Rule] = {}
            for group in filter(None, (planned.get(("propertygroup", n)) for n in event.groups)):
                rules |= group.rules
            events[name] = {
                n: shared.setdefault(one, one) for n, one in (rules | event.rules).items()
            }
    return events


def _rule_in(row: _Row, is_required: bool) -> Rule:
    kind = row["Property value type"].lower() or "any"
    if kind not in KINDS_OF_TYPE:
        raise row.error("Property value type", f"is none of {listed(KINDS_OF_TYPE)}")
    choices = {"enum": row.items("Enum values"), "const": [row["Const value"]]}.get(kind, [])
    # A spreadsheet writes true as TRUE.
    choices += [one.lower() for one in choices if one.lower() in ("true", "false")]
    sizes = {
        "number": ("Number property value min", "Number property value max"),
        "string": ("String property value min length", "String property value max length"),
    }
    is_array = row.is_set("Property is array")
    return Rule(
        type=kind,
        is_required=is_required,
        choices=frozenset(filter(None, choices)),
        pattern=_pattern_in(row) if kind == "string" else None,
        is_integer=kind == "number" and row.is_set("Number is integer"),
        size=_bounds_in(row, *sizes[kind]) if kind in sizes else Bounds(),
        is_array=is_array,
        items=_bounds_in(row, "Array min items", "Array max items") if is_array else Bounds(),
        has_unique_items=is_array and row.is_set("Array unique items"),
    )


def _bounds_in(row: _Row, least: str, most: str) -> Bounds:
    def number(column: str, otherwise: float) -> float:
        # A comma is a decimal mark, unless it may be between thousands.
        text = re.sub(r",(?!\d{3}$)", ".", row[column])
        if text and not re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text):
            raise row.error(column, "is no number like 1000 or 0.5")
        return float(text) if text else otherwise

    return Bounds(number(least, -math.inf), number(most, math.inf))


def _pattern_in(row: _Row) -> re.Pattern[str] | None:
    # JavaScript and Java name a group without Python's P.
    pattern = re.sub(r"(?<!\\)\(\?<(?=\w)", "(?P<", row["Property regex"])
    try:
        return re.compile(pattern) if pattern else None
    except (re.error, OverflowError, RecursionError) as error:
        raise row.error("Property regex", f"Python cannot read ({error}). Edit that cell") from None
