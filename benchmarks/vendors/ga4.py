"""Google Analytics 4, as BigQuery exports it."""

import random
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from benchmarks.vendors.people import START_SECONDS, Row, Visitor, page, visitor

_EVENTS = ["page_view"] * 13 + ["user_engagement"] * 10 + ["scroll"] * 5 + ["session_start"] * 4
_EVENTS += ["view_item"] * 4 + ["view_promotion"] * 2 + ["add_to_cart", "purchase"]
_ITEMS_IN = {"view_item": 8, "view_promotion": 1, "add_to_cart": 3, "purchase": 3}
_SLOT_OF = {str: "string_value", int: "int_value", float: "double_value"}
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
SCHEMA = pa.schema(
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


def _item(sku: int) -> Row:
    unset = [f"item_{name}" for name in _ITEM_TEXTS.split()] + _OTHER_ITEM_TEXTS.split()
    return dict.fromkeys(unset, "(not set)") | {
        "item_id": f"GGOE{sku:06}",
        "item_name": f"Organic Cotton Tee {sku}",
        "item_brand": "Acme",
        "item_category": f"Home/Apparel/{sku % 40}/",
        "item_list_index": str(sku % 12),
        "price": float(sku % 90 + 5),
        "quantity": 1,
    }


def _parameters(kind: str, who: Visitor, chance: random.Random) -> list[Row]:
    path, title = page(chance)
    values: Row = {
        "ga_session_id": START_SECONDS + who.number,
        "ga_session_number": who.number % 30,
        "page_location": f"https://shop.example.com{path}",
        "page_title": title,
    }
    campaign = {name: f"{name} {chance.randrange(9)}" for name in ("campaign", "medium", "source")}
    order = {"currency": "USD", "tax": chance.randrange(2_000) / 100, "payment_type": "Card"}
    for share, more in (
        (0.95, {"engaged_session_event": 1, "session_engaged": "1"}),
        (0.85, {"debug_mode": 1}),
        (0.7, {"page_referrer": f"https://shop.example.com/{chance.randrange(40)}"}),
        (0.65, {"clean_event": "gtm.js", "all_data": None}),
        (0.55, {"engagement_time_msec": chance.randrange(60_000)}),
        (0.35, campaign),
        (kind == "scroll", {"percent_scrolled": 90}),
        (kind == "purchase", order),
    ):
        values |= more if chance.random() < share else {}
    return [
        {"key": key, "value": {} if value is None else {_SLOT_OF[type(value)]: value}}
        for key, value in chance.sample(list(values.items()), len(values))
    ]


def rows(count: int) -> Iterator[Row]:
    """Eleven parameters and one item to a row, on average."""
    chance = random.Random(4)
    for number in range(count):
        who, kind, sku = visitor(chance), chance.choice(_EVENTS), chance.randrange(900)
        order = {
            "purchase_revenue_in_usd": sku + 0.5,
            "total_item_quantity": 3,
            "transaction_id": str(number),
        }
        yield {
            "event_date": "20240101",
            "event_name": kind,
            "event_timestamp": START_SECONDS * 10**6 + number * 7_000_123,
            "event_params": _parameters(kind, who, chance),
            "event_bundle_sequence_id": chance.getrandbits(32),
            "user_pseudo_id": f"{who.number * 7919}.{START_SECONDS - who.number}",
            "user_first_touch_timestamp": (START_SECONDS - who.number) * 10**6,
            "user_properties": [],
            "user_ltv": {"revenue": 0.0, "currency": "USD"},
            "privacy_info": {"uses_transient_token": "No"},
            "device": {
                "category": who.category,
                "mobile_brand_name": who.brand,
                "mobile_model_name": who.browser,
                "mobile_marketing_name": "<Other>",
                "operating_system": who.system,
                "operating_system_version": who.system_version,
                "language": who.language.lower(),
                "is_limited_ad_tracking": "No",
                "web_info": {"browser": who.browser, "browser_version": f"{who.number % 10}.1"},
            },
            "geo": {
                "continent": "Americas",
                "sub_continent": "Northern America",
                "country": who.country,
                "region": who.region,
                "city": who.city if who.number % 3 else "(not set)",
                "metro": "(not set)",
            },
            "traffic_source": {n: f"{n} {who.number % 6}" for n in ("medium", "name", "source")},
            "stream_id": 2_100_450_278,
            "platform": "WEB",
            "ecommerce": order if kind == "purchase" else {},
            "items": [_item(sku + n) for n in range(_ITEMS_IN.get(kind, 0))],
        }


def as_in_json(value: Any) -> Any:
    """BigQuery writes whole numbers as text."""
    if isinstance(value, dict):
        return {key: as_in_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(as_in_json, value))
    return str(value) if isinstance(value, int) else value
