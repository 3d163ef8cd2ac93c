"""Seeded rows in each vendor's shape, and the dirt that real exports have."""

import json
from datetime import UTC, datetime

START = 1_700_000_000
AGENTS = ["Mozilla/5.0 (X11; Linux) Firefox/120", "curl/8.4", "Mozilla/5.0 (Googlebot/2.1)"]

ODD_TEXTS = [
    *("", " ", " padded ", "null", "NULL", "unknown", "(not set)", "0", "abc", "17850.0", "12.50"),
    *(
        "1.7E+12",
        "1,234",
        "1,234.5",
        "(4.99)",
        "nan",
        '"quoted"',
        "'007007",
        "é😀\n\\/",
        "x" * 1100,
    ),
    *("true", "False", "a.0,b", "{", "[1", '{"a": {"b": null}}', "{'a': 1}", "usd", "IOS", "ios"),
    *("2023-11-14", "14/11/2023", "2023-02-30 10:00:00", "2023-11-14T22:13:20+0100", "1700000000"),
    *(
        "2023-10-29 02:30:00",
        "1969-01-01T00:00:00Z",
        "1700000000123",
        "$identify",
        "$groupidentify",
    ),
    *("[Amplitude] Revenue", "$device:anonymous-1", '[{"key": "k", "value": {"int_value": "x"}}]'),
]
ODD_INTEGERS = [0, -1, 7, 123_456, START, START * 1000, START * 10**9, 2**53 + 1, -(2**63)]
ODD_FLOATS = [0.0, -0.0, 5.0, 1.5, 1e16, 1e-7, 123456.0, START + 0.25, float("nan"), float("inf")]
DEEP = json.loads('{"d":' * 45 + "1" + "}" * 45)
ODD_VALUES = [
    *(True, False, 2**70, "half \ud83d", "bytes \udcff", [], {}, [1, None, 2.0], DEEP),
    *({"$oid": "5f1d7f3e9c"}, {"a": None, "b": [{"c": None}]}, {"seconds": START, "nanos": 5}),
    *({"$set": {"a": 1, "b": None}}, {"$set": {"a": None}}, {"$set": 1}, {"$set": {}, "a": 1}),
    *({"$add": {"n": "x"}, "$unset": {"u": None}}, {"$append": {"l": ["y" * 60] * 20}}),
    *({"$clearAll": None}, {"$bad": {"a": 1}}, {"insert_id": "i", "$revenue": 2.5}),
    [{"key": "k", "value": {"string_value": "v"}}, {"key": "k", "value": None}, {"key": 1}],
]
OF_TYPE = {str: ODD_TEXTS, int: ODD_INTEGERS, float: ODD_FLOATS, bool: [True, False]}
ODD_KEYS = ["late", "User ID", "a.b", "context.ip", "Unnamed: 0", "param_x", "_fivetran_deleted"]


def dirtied(value, chance, rate, keeps_types):
    """With `keeps_types`, the result still fits the schema of the clean rows."""
    if chance.random() < rate:
        anything = [*ODD_TEXTS, *ODD_INTEGERS, *ODD_FLOATS, *ODD_VALUES]
        pool = OF_TYPE.get(type(value), [None]) if keeps_types else anything
        return None if chance.random() < 0.2 else chance.choice(pool)
    if isinstance(value, list):
        return [dirtied(item, chance, rate, keeps_types) for item in value]
    return dirtied_row(value, chance, rate, keeps_types) if isinstance(value, dict) else value


def dirtied_row(row, chance, rate, keeps_types):
    row = {key: dirtied(value, chance, rate, keeps_types) for key, value in row.items()}
    if not keeps_types and row and chance.random() < rate:
        del row[chance.choice(list(row))]
    if not keeps_types and chance.random() < rate / 4:
        row[chance.choice(ODD_KEYS)] = chance.choice(ODD_TEXTS)
    return row


def _moment(number, pattern="%Y-%m-%dT%H:%M:%S.%fZ"):
    return datetime.fromtimestamp(START + number * 977.123, UTC).strftime(pattern)


def _some(chance, values):
    return {key: value for key, value in values.items() if chance.random() < 0.7}


def event(number, chance):
    pick, device = chance.choice, chance.randrange(40)
    return {
        "event_type": pick(["Clicked", "Bought", "page_view", "$identify"]),
        "user_id": pick([f"user-{device:03}", None]),
        "device_id": f"device-{device:03}",
        "time": (START + number * 977) * 1000,
        "insert_id": pick([None, None, f"id-{number:04}"]),
        "session_id": pick([START * 1000 + device, START, -1]),
        "event_id": pick([number, None]),
        "platform": pick(["iOS", "web", None]),
        "os_name": pick(["ios", None]),
        "user_agent": pick([*AGENTS, None, None]),
        "price": pick([None, None, 4.0, 9.99]),
        "quantity": pick([None, 2]),
        "productId": pick([None, None, "sku-1"]),
        "currency": pick([None, "eur"]),
        "location_lat": pick([None, 48.1]),
        "plan": pick([None, "premium", '{"branch": "main"}']),
        "groups": pick([None, {"team": f"team-{device % 3}"}]),
        "event_properties": {"sku": f"S{number}", "tags": ["a", "b"], "size": {"w": 1.0}},
        "user_properties": _some(chance, {"tier": pick(["free", "paid"]), "age": 18 + device}),
        "sku": pick([f"S{number}", "other", ""]),
        "weight": chance.randrange(400) / 4,
    }


def _parameter(key, value):
    slots = {str: "string_value", int: "int_value", float: "double_value"}
    return {"key": key, "value": dict.fromkeys(slots.values()) | {slots[type(value)]: value}}


def ga4(number, chance):
    pick, device = chance.choice, chance.randrange(40)
    kind = pick(["page_view", "page_view", "purchase", "refund", "view_item"])
    parameters = {"ga_session_id": START + device, "page_title": f"Page {number % 9}"}
    parameters |= {"currency": "EUR", "value": 5.0, "browser": "its own", "percent": 90}
    item = {"item_id": f"I{number % 7}", "coupon": "(not set)", "price": 20.0, "quantity": 1}
    item["item_params"] = [_parameter("colour", "red"), _parameter("w", 2), _parameter("h", 1.0)]
    return {
        "event_name": kind,
        "event_timestamp": (START + number * 977) * 10**6 + number,
        "batch_event_index": pick([None, 0, 3]),
        "event_params": [_parameter(*pair) for pair in _some(chance, parameters).items()],
        "event_value_in_usd": pick([None, None, 3.5]),
        "user_id": pick([None, f"user-{device:03}"]),
        "user_pseudo_id": f"{device * 7919}.{START}",
        "user_properties": [_parameter("tier", pick(["paid", 2, 0.5]))] * chance.randrange(2),
        "platform": pick(["WEB", "IOS", "ANDROID"]),
        "device": {
            "category": "mobile",
            "operating_system": pick(["iOS", "(not set)"]),
            "operating_system_version": pick(["iOS 17.1", "14"]),
            "advertising_id": pick([None, "ad-12345"]),
            "web_info": {"browser": "Safari", "hostname": pick(["example.com", ""])},
        },
        "geo": {"country": pick(["Japan", "DE"]), "city": pick(["Uji", "(not set)"])},
        "traffic_source": {"medium": "organic", "source": "search"},
        "ecommerce": {
            "purchase_revenue_in_usd": pick([None, 80.0]),
            "purchase_revenue": pick([None, 72.5]),
            "refund_value": pick([None, 7.0]),
            "total_item_quantity": pick([None, 3]),
            "transaction_id": pick(["(not set)", f"T{number}"]),
        },
        "items": [item] * chance.randrange(3),
    }


def segment(number, chance):
    pick, device = chance.choice, chance.randrange(40)
    properties = {"name": "Home", "total": 12.0, "revenue": pick([None, 3]), "product_id": "p1"}
    context = {
        "ip": "192.0.2.7",
        "userAgent": pick(AGENTS),
        "library": {"name": pick(["analytics.js", "analytics-ios"])},
        "campaign": _some(chance, {"name": "spring", "source": "mail"}),
        "page": {"referrer": pick(["", "https://example.org/"]), "path": "/"},
        "device": {"id": f"phone-{device}", "type": pick(["ios", "android", "tv"])}
        | {"advertisingId": "ad-12345"},
        "os": {"name": pick(["iPadOS", "Android"]), "version": "Android 14"},
        "location": {"country": "US", "latitude": 40.5},
        "traits": {"email": "a@example.com", "utm_source": pick(["own", None])},
        "sessionId": START * 1000,
    }
    integrations = {"All": pick([True] * 5 + [False]), "Actions Amplitude": {"session_id": START}}
    return {
        "type": pick(["track"] * 4 + ["page", "screen", "identify", "group", "alias", "Track"]),
        "event": pick(["Order Completed", "Clicked"]),
        "name": pick([None, "Pricing"]),
        "messageId": pick([f"message-{number}"] * 3 + [None]),
        "userId": pick([None, f"user-{device:03}"]),
        "anonymousId": f"anonymous-{device}",
        "groupId": f"team-{device % 3}",
        "timestamp": pick([_moment(number)] * 5 + [None]),
        "originalTimestamp": _moment(number, "%Y-%m-%dT%H:%M:%S+02:00"),
        "channel": pick(["web", "mobile", "server"]),
        "integrations": _some(chance, integrations),
        "context": _some(chance, context),
        "properties": _some(chance, properties | {"currency": pick(["usd", "dollars"])}),
        "traits": pick([None, _some(chance, {"plan": "pro", "seats": 3})]),
    }


def amplitude(number, chance):
    row = event(number, chance)
    revenue = {"$revenue": 9.0, "$price": 4.5, "$quantity": 2, "$productId": "p1"}
    return {
        **{name: row[name] for name in ("user_id", "device_id", "session_id", "user_properties")},
        "event_type": chance.choice(["Clicked", "Bought", "$groupidentify"]),
        "$insert_id": row["insert_id"],
        "uuid": chance.choice([None, f"uuid-{number}"]),
        "id": number,
        "_fivetran_synced": _moment(0),
        "event_id": row["event_id"],
        "event_time": _moment(number, "%Y-%m-%d %H:%M:%S.%f"),
        "event_properties": row["event_properties"] | chance.choice([{}, _some(chance, revenue)]),
        "groups": {"team": ["a-team", "b-team"]},
        "group_properties": {"seats": 3},
        "country": "US",
        "version_name": "4.2",
    }


def mixpanel(number, chance):
    pick, device = chance.choice, chance.randrange(40)
    optional = {
        "$device_id": f"device-{device:03}",
        "$insert_id": f"reused-{number % 50}",
        "$anon_id": f"$device:before-{device}",
        "$identified_id": f"user-{device:03}",
        "$os": "iOS",
        "$model": "iPhone",
        "mp_country_code": "GB",
        "mp_processing_time_ms": 5,
        "$amount": pick([None, None, 2.0]),
        "Plan": "pro",
    }
    who = pick([f"user-{device:03}", f"$device:other-{device}", f"device-{device:03}"])
    return {
        "event": pick(["Clicked", "Clicked", "Bought", "$identify", "$create_alias"]),
        "properties": {"time": START + number * 977, "distinct_id": who} | _some(chance, optional),
    }


def _described(name, data):
    return {"schema": f"iglu:com.example/{name}/jsonschema/1-0-0", "data": data}


def snowplow(number, chance):
    pick, device = chance.choice, chance.randrange(40)
    contexts = [_described(pick(["webPage", "form"]), {"id": n, "to": None}) for n in range(3)]
    return {
        "app_id": "shop",
        "platform": "web",
        "collector_tstamp": _moment(number, "%Y-%m-%d %H:%M:%S.%f123"),
        "derived_tstamp": pick([None, _moment(number + 1, "%Y-%m-%d %H:%M:%S")]),
        "event": pick(["page_view", "struct", "transaction", "unstruct"]),
        "event_name": pick([None, "link_click"]),
        "event_id": f"event-{number}",
        "user_id": pick([None, f"user-{device:03}"]),
        "domain_userid": f"domain-{device}",
        "domain_sessionidx": "3",
        "geo_country": "DE",
        "geo_latitude": "48.1",
        "page_url": f"https://example.com/{number % 9}",
        "se_action": pick([None, "play"]),
        "se_value": pick([None, "2"]),
        "tr_total": "19.90",
        "tr_currency": "EUR",
        "useragent": pick(AGENTS),
        "contexts": _described("contexts", contexts[: chance.randrange(4)]),
        "derived_contexts": pick([None, _described("contexts", [_described("form", {"id": 9})])]),
        "unstruct_event": pick([None, _described("u", _described("click", {"page_url": "x"}))]),
    }
