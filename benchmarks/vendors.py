"""Seeded rows in the shapes of vendors' exports, about as wide and nested as public ones."""

import json
import random
import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa

from transforms.read.formats.delimited.snowplow import ENRICHED_COLUMNS

Row = dict[str, Any]
_START_SECONDS = 1_704_067_200
_AGENT = "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 Safari/605.1"
_PLACES = [
    ("United States", "Ohio", "Dayton"),
    ("Japan", "Kyoto", "Uji"),
    ("Peru", "Lima", "(not set)"),
]
_GA4_EVENTS = ["page_view"] * 13 + ["user_engagement"] * 10 + ["scroll"] * 5 + ["session_start"] * 4
_GA4_EVENTS += ["view_item"] * 4 + ["view_promotion"] * 2 + ["add_to_cart", "purchase"]
_ITEM_TEXTS = (
    "id name brand variant category category2 category3 category4 category5 "
    "list_id list_name list_index"
)
_OTHER_ITEM_TEXTS = (
    "coupon affiliation location_id promotion_id promotion_name creative_name creative_slot"
)


def _struct(kind: pa.DataType, names: str, **others: pa.DataType) -> pa.StructType:
    return pa.struct(dict.fromkeys(names.split(), kind) | others)


_TEXT, _INT, _FLOAT = pa.string(), pa.int64(), pa.float64()
_SLOTS = _struct(_FLOAT, "float_value double_value", string_value=_TEXT, int_value=_INT)
_KEY_VALUES = pa.list_(pa.struct({"key": _TEXT, "value": _SLOTS}))
_ITEM = _struct(
    _FLOAT,
    "price_in_usd price item_revenue_in_usd item_revenue item_refund_in_usd item_refund",
    quantity=_INT,
    **{f"item_{name}": _TEXT for name in _ITEM_TEXTS.split()},
    **dict.fromkeys(_OTHER_ITEM_TEXTS.split(), _TEXT),
)
GA4_SCHEMA = pa.schema(
    {
        **dict.fromkeys(
            ("event_date", "event_name", "user_id", "user_pseudo_id", "platform"), _TEXT
        ),
        **dict.fromkeys(("event_timestamp", "event_previous_timestamp", "stream_id"), _INT),
        **dict.fromkeys(("event_bundle_sequence_id", "user_first_touch_timestamp"), _INT),
        "event_value_in_usd": _FLOAT,
        "event_params": _KEY_VALUES,
        "user_properties": _KEY_VALUES,
        "privacy_info": _struct(_TEXT, "analytics_storage ads_storage uses_transient_token"),
        "user_ltv": pa.struct({"revenue": _FLOAT, "currency": _TEXT}),
        "device": _struct(
            _TEXT,
            "category mobile_brand_name mobile_model_name mobile_marketing_name operating_system "
            "operating_system_version vendor_id advertising_id language is_limited_ad_tracking",
            web_info=_struct(_TEXT, "browser browser_version"),
        ),
        "geo": _struct(_TEXT, "continent sub_continent country region city metro"),
        "app_info": _struct(_TEXT, "id version install_store firebase_app_id install_source"),
        "traffic_source": _struct(_TEXT, "medium name source"),
        "event_dimensions": _struct(_TEXT, "hostname"),
        "ecommerce": _struct(
            _FLOAT,
            "purchase_revenue_in_usd purchase_revenue refund_value_in_usd refund_value "
            "shipping_value_in_usd shipping_value tax_value_in_usd tax_value",
            total_item_quantity=_INT,
            transaction_id=_TEXT,
        ),
        "items": pa.list_(_ITEM),
    }
)


def _uuid(chance: random.Random) -> str:
    return str(uuid.UUID(int=chance.getrandbits(128)))


def _moment(number: int) -> str:
    return f"{datetime.fromtimestamp(_START_SECONDS + number * 7.001, UTC):%Y-%m-%d %H:%M:%S.%f}"[
        :-3
    ]


def _ga4_item(sku: int) -> Row:
    unset = [f"item_{name}" for name in _ITEM_TEXTS.split()] + _OTHER_ITEM_TEXTS.split()
    named = {
        "item_id": f"GGOE{sku:06}",
        "item_name": f"Organic Cotton Tee {sku}",
        "item_brand": "Acme",
    }
    listed = {"item_category": "Home/Apparel/Unisex/", "item_list_index": str(sku % 12)}
    return (
        dict.fromkeys(unset, "(not set)")
        | named
        | listed
        | {"price": float(sku % 90 + 5), "quantity": 1}
    )


def ga4(count: int) -> Iterator[Row]:
    """Eleven parameters and one item to a row, on average."""
    chance = random.Random(4)
    for number in range(count):
        device, kind, page = (
            chance.randrange(40_000),
            chance.choice(_GA4_EVENTS),
            chance.randrange(400),
        )
        country, region, city = _PLACES[device % 3]
        texts = {
            "page_title": f"Apparel {page} | Acme Store",
            "session_engaged": "1",
            "all_data": None,
        }
        texts |= {
            "page_location": f"https://shop.example.com/apparel/{page}",
            "page_referrer": None,
        }
        texts |= (
            {"source": "newsletter", "medium": "email"} if number % 2 else {"clean_event": "gtm.js"}
        )
        numbers = {
            "ga_session_id": _START_SECONDS + device,
            "ga_session_number": device % 9,
            "debug_mode": 1,
        }
        numbers |= {"engagement_time_msec": chance.randrange(60_000)}
        parameters: list[Row] = [{"key": k, "value": {"string_value": v}} for k, v in texts.items()]
        parameters += [{"key": k, "value": {"int_value": v}} for k, v in numbers.items()]
        items = {"view_item": 8, "view_promotion": 1, "add_to_cart": 3, "purchase": 3}.get(kind, 0)
        order = {
            "purchase_revenue_in_usd": page + 0.5,
            "total_item_quantity": 3,
            "transaction_id": str(number),
        }
        yield {
            "event_date": "20240101",
            "event_name": kind,
            "event_timestamp": _START_SECONDS * 10**6 + number * 7_000_123,
            "event_params": parameters,
            "event_bundle_sequence_id": chance.getrandbits(32),
            "user_pseudo_id": f"{device * 7919}.{_START_SECONDS - device}",
            "user_properties": [],
            "user_ltv": {"revenue": 0.0, "currency": "USD"},
            "privacy_info": {"uses_transient_token": "No"},
            "device": {
                "category": "desktop",
                "mobile_brand_name": "Apple",
                "mobile_model_name": "Safari",
                "operating_system": "Macintosh",
                "operating_system_version": "Macintosh Intel 10.15",
                "language": "en-us",
                "web_info": {"browser": "Safari", "browser_version": "17.1"},
            },
            "geo": {
                "continent": "Americas",
                "country": country,
                "region": region,
                "city": city,
                "metro": "(not set)",
            },
            "traffic_source": {"medium": "organic", "name": "(organic)", "source": "search"},
            "stream_id": 2_100_450_278,
            "platform": "WEB",
            "ecommerce": order if kind == "purchase" else {},
            "items": [_ga4_item(page + n) for n in range(items)],
        }


def _contexts(chance: random.Random, vendor: str, count: int) -> str:
    def data(size: int) -> Row:
        timings = {f"timingMark{n}": chance.randrange(100_000) for n in range(size)}
        return {"id": _uuid(chance), "isActive": True, **timings}

    contexts = [
        {
            "schema": f"iglu:{vendor}/context_{n}/jsonschema/1-0-0",
            "data": data(24 if n == 2 else n % 4),
        }
        for n in range(count)
    ]
    wrapper = {
        "schema": "iglu:com.snowplowanalytics.snowplow/contexts/jsonschema/1-0-0",
        "data": contexts,
    }
    return json.dumps(wrapper, separators=(",", ":"))


def snowplow(count: int) -> Iterator[Row]:
    """Lines of about 5 KB, most of it contexts."""
    chance = random.Random(5)
    contexts = [
        [
            _contexts(chance, "com.snowplowanalytics.snowplow", 7),
            _contexts(chance, "com.example.enrichment", 14),
        ]
        for _ in range(500)
    ]
    for number in range(count):
        device, (own, derived) = chance.randrange(20_000), chance.choice(contexts)
        yield dict.fromkeys(ENRICHED_COLUMNS, "") | {
            **dict.fromkeys(("etl_tstamp", "collector_tstamp", "derived_tstamp"), _moment(number)),
            **dict.fromkeys(("event", "event_name"), "page_view"),
            "app_id": "shop",
            "platform": "web",
            "event_id": _uuid(chance),
            "v_tracker": "js-3.5",
            "user_id": f"customer-{device}",
            "domain_userid": f"{device:036}",
            "domain_sessionidx": "3",
            "user_ipaddress": "192.0.2.7",
            "geo_country": "US",
            "useragent": _AGENT,
            "page_url": f"https://shop.example.com/{number % 400}",
            "page_title": "Apparel",
            "page_urlhost": "shop.example.com",
            "refr_medium": "search",
            "mkt_source": "email",
            "contexts": own,
            "derived_contexts": derived,
            "domain_sessionid": _uuid(chance),
        }


def segment(count: int) -> Iterator[Row]:
    chance = random.Random(6)
    for number in range(count):
        device = chance.randrange(20_000)
        page = {"path": f"/{number % 400}", "referrer": "https://example.org/", "title": "Apparel"}
        yield {
            "type": "track",
            "event": "Product Viewed",
            "messageId": _uuid(chance),
            "version": 2,
            **dict.fromkeys(
                ("timestamp", "sentAt", "receivedAt"), _moment(number).replace(" ", "T") + "Z"
            ),
            "userId": f"customer-{device}",
            "anonymousId": f"{device:036}",
            "integrations": {"All": True},
            "context": {
                "ip": "192.0.2.7",
                "locale": "en-US",
                "userAgent": _AGENT,
                "timezone": "Asia/Tokyo",
                "library": {"name": "analytics.js", "version": "5.2"},
                "campaign": {"name": "spring", "source": "newsletter", "medium": "email"},
                "page": page | {"url": f"https://shop.example.com{page['path']}"},
                "screen": {"width": 1440, "height": 900, "density": 2},
            },
            "properties": {
                "sku": f"SKU-{number % 9_000}",
                "name": "Tee",
                "price": 19.5,
                "position": number % 12,
            },
        }


def amplitude(count: int) -> Iterator[Row]:
    chance = random.Random(7)
    empty = "adid idfa dma location_lat location_lng partner_id paying sample_rate device_carrier"
    stamps = "event_time client_event_time client_upload_time server_received_time "
    stamps += "server_upload_time processed_time"
    for number in range(count):
        device = chance.randrange(20_000)
        country, region, city = _PLACES[device % 2]
        yield (
            dict.fromkeys(empty.split())
            | dict.fromkeys(stamps.split(), _moment(number) + "000")
            | {
                "$insert_id": _uuid(chance),
                "uuid": _uuid(chance),
                "amplitude_id": device,
                "app": 123,
                "event_type": "Product Viewed",
                "event_id": number,
                "session_id": _START_SECONDS * 1000 + device,
                "user_id": f"customer-{device}",
                "device_id": f"{device:036}",
                "ip_address": "192.0.2.7",
                "platform": "iOS",
                "os_name": "ios",
                "os_version": "17.1",
                "version_name": "4.2",
                "device_family": "Apple iPhone",
                "device_model": "iPhone15,2",
                "language": "English",
                "country": country,
                "region": region,
                "city": city,
                "library": "amplitude-swift/1.4",
                "event_properties": {
                    "sku": f"SKU-{number % 9_000}",
                    "unit_price": 19.5,
                    "position": number % 12,
                },
                "user_properties": {"plan": "free", "age": 18 + device % 60, "cohort": "2023-11"},
                "groups": {},
                "group_properties": {},
                "plan": {},
                "data": {"first_event": False},
            }
        )
