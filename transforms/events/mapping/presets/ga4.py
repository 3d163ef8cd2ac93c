"""Google Analytics 4: the BigQuery export, and Fivetran's flat table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from transforms.core import fields
from transforms.core.records import Row
from transforms.events.mapping.presets.preset import Preset, VendorRow
from transforms.events.values.conversions import to_float, to_int, to_json

_NOT_SET = ("(not set)", "", None)
IDS = {
    "event_type": ("event_name", "name"),
    "user_id": ("user_id",),
    "device_id": ("user_pseudo_id",),
}
CONTEXT = {
    "platform": ("platform",),
    "os_name": ("device.operating_system",),
    "os_version": ("device.operating_system_version",),
    "device_brand": ("device.mobile_brand_name",),
    "device_model": ("device.mobile_model_name",),
    "language": ("device.language",),
    "idfv": ("device.vendor_id",),
    "app_version": ("app_info.version",),
    "country": ("geo.country",),
    "region": ("geo.region",),
    "city": ("geo.city",),
    "dma": ("geo.metro",),
}
PROPERTIES = {
    "device_category": ("device.category",),
    "browser": ("device.web_info.browser",),
    "browser_version": ("device.web_info.browser_version",),
    "hostname": ("device.web_info.hostname", "event_dimensions.hostname"),
    "transaction_id": ("ecommerce.transaction_id",),
    **{f"traffic_source_{n}": (f"traffic_source.{n}",) for n in ("name", "medium", "source")},
}
ORDER_NUMBERS = {
    name: (f"ecommerce.{name}",)
    for name in ("total_item_quantity", "tax_value_in_usd", "shipping_value_in_usd")
}
ITEM_NUMBERS = ("price", "item_revenue", "item_refund")
WITH_REVENUE = ("purchase", "in_app_purchase", "refund")
TIME = ("event_timestamp", "timestamp")


def _to_events(row: VendorRow, options: Mapping[str, str]) -> Sequence[Row]:
    event = row.take_each(IDS) | _set_only(row.take_each(CONTEXT))
    event["time"] = row.take_utc(*TIME)
    parameters = row.take_prefixed("param_") | row.take_object("event_params")
    numbers = {name: to_float(name, v) for name, v in row.take_each(ORDER_NUMBERS).items()}
    properties = _set_only(row.take_each(PROPERTIES)) | numbers
    if items := to_json("items", row.take("items")):
        properties["items"] = list(map(_item, items))
    event["event_properties"] = properties | {
        name: value for name, value in parameters.items() if value is not None
    }
    event["user_properties"] = row.take_object("user_properties")

    is_ios = str(event.get("platform")).upper() == "IOS"
    event["idfa" if is_ios else "adid"] = row.take("device.advertising_id")
    session = str(parameters.get("ga_session_id"))
    if session.isdecimal() and len(session) <= 11:
        event["session_id"] = int(session) * 1000
    # There is no event id, and events of one millisecond can differ in nothing but these.
    ticks = str(row.take(*TIME))
    micros = ticks[-3:] if ticks.isdecimal() else ""
    event[fields.ID_SALT] = f"\n{micros}\n{row.take('batch_event_index') or 0}"
    return (event | revenue_of(row.take, event.get("event_type"), parameters),)


def revenue_of(take: Callable[..., Any], kind: object, parameters: Row) -> Row:
    """The order's total, once. Its items stay properties."""
    if kind not in WITH_REVENUE:
        return {}
    total = "ecommerce.refund_value" if kind == "refund" else "ecommerce.purchase_revenue"
    amount = take(f"{total}_in_usd", "event_value_in_usd", "value_in_usd")
    currency: Any = "USD"
    if amount is None:
        amount, currency = take(total), parameters.get("currency")
    revenue = None if amount is None else to_float("revenue", amount)
    if revenue is None:
        return {}
    revenue = -abs(revenue) if kind == "refund" else revenue
    return {"revenue": revenue, "revenueType": kind, "currency": currency}


def _item(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    item = _set_only(item)
    for name, value in item.items():
        if name == "quantity":
            item[name] = to_int(name, value)
        elif name.startswith(ITEM_NUMBERS):
            item[name] = to_float(name, value)
    return item


def _set_only(values: Row) -> Row:
    return {name: value for name, value in values.items() if value not in _NOT_SET}


PRESET = Preset(
    _to_events,
    signatures=(("user_pseudo_id",),),
    needs={"time": TIME, "user_id": ("user_id", "user_pseudo_id")},
)
