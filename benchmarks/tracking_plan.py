"""A tracking plan of 200 types for the flat events, in which every property has a detailed rule."""

import csv
from pathlib import Path

TYPES = [f"Step {number} Completed" for number in range(200)]

_OF_EVENTS = ("Object type", "Object name", "Event property name", "Property required")
_OF_RULES = (
    *("Property value type", "Property regex", "Enum values", "Number is integer"),
    *("Number property value min", "Number property value max"),
)


def write_plan(folder: Path) -> list[str]:
    events: list[tuple[object, ...]] = [(*_OF_EVENTS, *_OF_RULES)]
    for number, name in enumerate(TYPES):
        rules = {
            "sku": ("string", r"^SKU-\d{6}$", "", "", "", ""),
            "unit_price": ("number", "", "", "", 0, 1_000 + number),
            "position": ("number", "", "", True, 0, ""),
            "referrer": ("enum", "", "search, newsletter, direct", "", "", ""),
        }
        events += [("Event", name, key, True, *rule) for key, rule in rules.items()]
        events += [("", "", f"extra_{n}", False, "string", *[""] * 5) for n in range(10)]
    users: list[tuple[object, ...]] = [
        ("Property name", *_OF_RULES),
        ("tier", "enum", "", "free, premium", "", "", ""),
        ("age", "number", "", "", True, 0, 150),
    ]
    paths = [folder / "plan-events.csv", folder / "plan-users.csv"]
    for path, rows in zip(paths, (events, users), strict=True):
        with path.open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    return list(map(str, paths))
