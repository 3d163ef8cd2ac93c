"""Segment's messages, with every part of the context that its spec names."""

import random
from collections.abc import Iterator

from benchmarks.vendors.people import Row, Visitor, moment, new_uuid, page, visitor

_KINDS = ["track"] * 14 + ["page"] * 4 + ["screen", "identify"]
_EVENTS = ["Product Viewed"] * 8 + ["Product Added"] * 3 + ["Order Completed"]
_EVENTS += [f"Feature {number} Used" for number in range(12)]


def _context(who: Visitor, chance: random.Random) -> Row:
    path, title = page(chance)
    campaign = {n: f"{n} {chance.randrange(30)}" for n in ("name", "source", "medium", "term")}
    brands = [{"brand": name, "version": "113"} for name in (who.browser, "Chromium", "Not-A")]
    return {
        "active": True,
        "app": {"name": "Acme", "version": f"5.{who.number % 20}", "namespace": "com.example"},
        **({"campaign": campaign} if chance.random() < 0.5 else {}),
        "device": {
            "id": who.device,
            "advertisingId": who.device[::-1],
            "adTrackingEnabled": True,
            "manufacturer": who.brand,
            "model": f"Model {who.number % 40}",
            "type": who.system.lower(),
        },
        "ip": who.ip,
        "library": {"name": f"analytics{'.js' if who.number % 2 else '-mobile'}", "version": "5.2"},
        "locale": who.language,
        "location": {"country": who.country, "city": who.city},
        "network": {"carrier": f"Carrier {who.number % 25}", "cellular": True, "wifi": False},
        "os": {"name": who.system, "version": who.system_version},
        "page": {
            "path": path,
            "referrer": chance.choice(["", "https://example.org/", "https://example.net/search"]),
            "search": "",
            "title": title,
            "url": f"https://shop.example.com{path}",
        },
        "screen": {"width": 320 + who.number % 1_200, "height": 900, "density": 2},
        "timezone": "Europe/Amsterdam",
        "userAgent": who.agent,
        "userAgentData": {"brands": brands, "mobile": False, "platform": who.system},
    }


def _own(kind: str, chance: random.Random) -> Row:
    if kind == "identify":
        return {"traits": {"plan": chance.choice(["free", "pro"]), "logins": chance.randrange(90)}}
    if kind != "track":
        path, title = page(chance)
        return {"name": title.split()[0], "properties": {"path": path, "title": title}}
    event, sku = chance.choice(_EVENTS), chance.randrange(9_000)
    product = {"sku": f"SKU-{sku}", "name": f"Tee {sku}", "price": sku / 100, "position": sku % 12}
    order = {"order_id": new_uuid(chance), "total": sku / 10, "currency": "USD"}
    is_order = event == "Order Completed"
    return {"event": event, "properties": order | {"products": [product]} if is_order else product}


def rows(count: int) -> Iterator[Row]:
    chance = random.Random(6)
    for number in range(count):
        who, kind = visitor(chance), chance.choice(_KINDS)
        stamps = ("timestamp", "originalTimestamp", "sentAt", "receivedAt")
        yield {
            "anonymousId": who.device,
            "channel": "client",
            "context": _context(who, chance),
            "integrations": {"All": True, "Mixpanel": False, "Salesforce": False},
            "messageId": new_uuid(chance),
            **dict.fromkeys(stamps, moment(number).replace(" ", "T") + "Z"),
            "type": kind,
            "userId": who.user,
            "version": 2,
            **_own(kind, chance),
        }
