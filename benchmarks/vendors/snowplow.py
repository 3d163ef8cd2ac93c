"""Snowplow's enriched events: lines of about 5 KB, most of it contexts that never repeat."""

import random
from collections.abc import Iterator

import msgspec

from ampfill.transforms.core.vendor_names import ENRICHED_COLUMNS
from benchmarks.vendors.people import Row, moment, new_uuid, page, visitor

_TIMINGS = 2


def _described(name: str, data: object) -> Row:
    return {"schema": f"iglu:com.snowplowanalytics.snowplow/{name}/jsonschema/1-0-0", "data": data}


def _data(kind: int, chance: random.Random) -> Row:
    if kind == _TIMINGS:
        return {f"timingMark{n}": chance.randrange(100_000) for n in range(24)}
    values: Row = {f"label{n}": f"{chance.getrandbits(60):x}" for n in range(kind % 4)}
    values |= {"id": new_uuid(chance), "isActive": True}
    return values | ({"previousId": None} if kind % 5 == 0 else {})


def _contexts(kinds: list[int], chance: random.Random) -> str:
    contexts = [_described(f"context_{kind}", _data(kind, chance)) for kind in kinds]
    return msgspec.json.encode(_described("contexts", contexts)).decode()


def rows(count: int) -> Iterator[Row]:
    chance = random.Random(5)
    for number in range(count):
        who, (path, title), is_click = visitor(chance), page(chance), chance.random() < 0.4
        click = _described("unstruct_event", _described("link_click", {"targetUrl": path}))
        derived = [*chance.sample(range(10, 40), 13), *[40] * chance.randrange(4)]
        yield dict.fromkeys(ENRICHED_COLUMNS, "") | {
            **dict.fromkeys(("etl_tstamp", "collector_tstamp", "derived_tstamp"), moment(number)),
            "app_id": "shop",
            "platform": "web",
            "event": "unstruct" if is_click else "page_view",
            "event_name": "link_click" if is_click else "page_view",
            "event_id": new_uuid(chance),
            "v_tracker": "js-3.5",
            "user_id": who.user or "",
            "domain_userid": who.device,
            "domain_sessionidx": str(who.number % 90),
            "domain_sessionid": new_uuid(chance),
            "user_ipaddress": who.ip,
            "geo_country": ("US", "DE", "JP", "BR")[who.number % 4],
            "geo_city": who.city,
            "useragent": who.agent,
            "page_url": f"https://shop.example.com{path}",
            "page_title": title,
            "page_urlhost": "shop.example.com",
            "page_urlpath": path,
            "refr_medium": "search",
            "mkt_source": "email",
            "contexts": _contexts(list(range(chance.randrange(4, 9))), chance),
            "unstruct_event": msgspec.json.encode(click).decode() if is_click else "",
            "derived_contexts": _contexts(derived, chance),
        }
