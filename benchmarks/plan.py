"""A mapping that reshapes every GA4 event, and gives one for each so that they can be counted."""

from typing import Any

extends = "ga4"

NAMES = {"page_view": "Page Viewed", "view_item": "Product Viewed", "purchase": "Order Completed"}


def reshape(event: dict[str, Any]) -> dict[str, Any]:
    event["event_type"] = NAMES.get(event["event_type"], event["event_type"])
    properties = event["event_properties"]
    for name in properties.keys() & {"page_location", "page_referrer"}:
        properties[name] = properties[name].partition("?")[0]
    if "revenue" in event:
        event |= {"revenue": round(event["revenue"] * 0.92, 2), "currency": "EUR"}
    return event
