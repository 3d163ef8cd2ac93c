"""Snowplow's enriched events, and its warehouse table."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from transforms.core.records import Row
from transforms.events.mapping.presets.preset import Preset, VendorRow
from transforms.events.values.conversions import to_float, to_int, to_json

_FIELDS = {
    "event_type": ("event_name", "event"),
    "user_id": ("user_id",),
    "device_id": ("domain_userid", "network_userid"),
    "insert_id": ("event_id",),
    "platform": ("platform",),
    "ip": ("user_ipaddress",),
    "user_agent": ("useragent",),
    "os_name": ("os_name",),
    "language": ("br_lang",),
    "country": ("geo_country",),
    "region": ("geo_region_name", "geo_region"),
    "city": ("geo_city",),
    "location_lat": ("geo_latitude",),
    "location_lng": ("geo_longitude",),
}
_TIME = ("derived_tstamp", "collector_tstamp")
_PROPERTY = re.compile(
    r"app_id|domain_session(id|idx)|page_(url|title|referrer|urlhost|urlpath)|br_(name|version)"
    r"|dvce_type|refr_(medium|source|term)|(mkt|se|tr|ti|pp)_.*"
)
_VERSION = re.compile(r"(_\d+)+$")
_FLOAT = re.compile(r"se_value|tr_(total|tax|shipping)(_base)?|ti_price(_base)?")
_INTEGER = re.compile(r"domain_sessionidx|ti_quantity|pp_.*")


def _to_events(row: VendorRow, options: Mapping[str, str]) -> Sequence[Row]:
    event = row.take_each(_FIELDS) | {"time": row.take_utc(*_TIME)}
    columns = row.take_where(_PROPERTY.fullmatch)
    properties = columns | {
        name: read(name, columns[name]) for name, read in _numbers(tuple(columns))
    }
    kind = row.take("event")
    if kind == "struct":
        event["event_type"] = properties.get("se_action") or event["event_type"]
    if kind == "transaction":
        event |= {"revenue": properties.get("tr_total"), "currency": properties.get("tr_currency")}

    properties |= _by_name(_contexts(row))
    wrapped = row.take_object("unstruct_event").get("data")
    payloads = [to_json(*column) for column in row.take_prefixed("unstruct_event_").items()]
    for payload in (*payloads, wrapped.get("data") if isinstance(wrapped, dict) else None):
        properties |= payload if isinstance(payload, dict) else {}
    return (event | {"event_properties": properties},)


def _contexts(row: VendorRow) -> list[tuple[str, Any]]:
    """Each context, named as the warehouse names its column, without the version."""
    found = [
        (_context_name(str(context.get("schema"))), context.get("data"))
        for column in ("contexts", "derived_contexts")
        for context in _listed(row.take_object(column).get("data"))
        if type(context) is dict
    ]
    for name, cell in row.take_prefixed("contexts_").items():
        found += [(_VERSION.sub("", name), data) for data in _listed(to_json(name, cell))]
    return found


def _by_name(contexts: list[tuple[str, Any]]) -> Row:
    """Several of one name become a list."""
    if len(named := dict(contexts)) == len(contexts):
        return named
    listed = defaultdict(list)
    for name, data in contexts:
        listed[name].append(data)
    return {name: found if found[1:] else found[0] for name, found in listed.items()}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


@lru_cache(maxsize=2_000)
def _context_name(schema: str) -> str:
    vendor_and_name = schema.removeprefix("iglu:").split("/")[:2]
    return re.sub(r"(?<=[a-z\d])(?=[A-Z])|\W", "_", "_".join(vendor_and_name)).lower()


@lru_cache(maxsize=2_000)
def _numbers(names: tuple[str, ...]) -> list[tuple[str, Callable[[str, Any], Any]]]:
    numeric = (name for name in names if _FLOAT.fullmatch(name) or _INTEGER.fullmatch(name))
    return [(name, to_float if _FLOAT.fullmatch(name) else to_int) for name in numeric]


PRESET = Preset(
    _to_events,
    signatures=(("collector_tstamp", "event_id"), ("derived_tstamp", "event_id")),
    needs={"time": _TIME, "user_id": ("user_id", "domain_userid", "network_userid")},
)
