"""Values as Amplitude's own SDKs spell them, so that history and live events share a chart.

They are changed after the insert_id has been derived, so that a new spelling changes no id.
"""

import re
from collections.abc import Collection
from functools import cache, lru_cache, partial
from importlib import resources

from transforms.core.event_table import EventTable

_PLATFORMS = {"ios": "iOS", "android": "Android", "web": "Web", "ipados": "iOS", "tvos": "tvOS"}
_VERSION = re.compile(r"[A-Za-z][A-Za-z /]*? (\d[\w.]*)")
# Where the time zone database's short names are not those of an IP lookup.
_COUNTRY_NAMES = {
    "AS": "American Samoa",
    "CD": "DR Congo",
    "CF": "Central African Republic",
    "CG": "Congo Republic",
    "CI": "Ivory Coast",
    "CZ": "Czechia",
    "GB": "United Kingdom",
    "KP": "North Korea",
    "KR": "South Korea",
    "MF": "Saint Martin",
    "MM": "Myanmar",
    "SX": "Sint Maarten",
    "SZ": "Eswatini",
    "VG": "British Virgin Islands",
    "VI": "U.S. Virgin Islands",
    "WS": "Samoa",
    "XK": "Kosovo",
}


@cache
def _countries() -> dict[str, str]:
    table = resources.files("tzdata.zoneinfo").joinpath("iso3166.tab").read_text("utf-8")
    pairs = (line.split("\t") for line in table.splitlines() if line and line[0] != "#")
    names = {code: re.sub(r"^St ", "Saint ", name.replace("&", "and")) for code, name in pairs}
    return names | _COUNTRY_NAMES


@lru_cache(maxsize=10_000)
def _spelled(field: str, value: str | None) -> str | None:
    if value is None:
        return None
    if field == "platform":
        return _PLATFORMS.get(value.lower(), value)
    if field == "country":
        return _countries().get(value.upper(), value)
    named = _VERSION.fullmatch(value)
    return named[1] if named else value


def respell(table: EventTable, own_fields: Collection[str]) -> None:
    """`own_fields` have the user's rules, and are left alone."""
    for field in {"platform", "country", "os_version"}.intersection(table.columns) - {*own_fields}:
        table[field] = table[field].map(partial(_spelled, field))
