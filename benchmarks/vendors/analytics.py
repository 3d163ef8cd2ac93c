"""The raw exports of Amplitude and Mixpanel."""

import random
from collections.abc import Iterator

from benchmarks.vendors.people import START_SECONDS, Row, moment, new_uuid, page, visitor


def _product(chance: random.Random) -> Row:
    sku = chance.randrange(9_000)
    return {"sku": f"SKU-{sku}", "unit_price": sku / 100, "position": sku % 12}


def amplitude(count: int) -> Iterator[Row]:
    chance = random.Random(7)
    empty = "adid idfa dma location_lat location_lng partner_id paying sample_rate device_carrier"
    stamps = "event_time client_event_time client_upload_time server_received_time "
    stamps += "server_upload_time processed_time"
    for number in range(count):
        who = visitor(chance)
        yield {
            **dict.fromkeys(empty.split()),
            **dict.fromkeys(stamps.split(), moment(number) + "000"),
            "$insert_id": new_uuid(chance),
            "uuid": new_uuid(chance),
            "amplitude_id": who.number,
            "app": 123,
            "event_type": f"Feature {chance.randrange(30)} Used",
            "event_id": number,
            "session_id": START_SECONDS * 1000 + who.number,
            "user_id": who.user,
            "device_id": who.device,
            "ip_address": who.ip,
            "platform": "Web",
            "os_name": who.system,
            "os_version": who.system_version,
            "version_name": f"4.{who.number % 20}",
            "device_family": who.brand,
            "device_model": f"Model {who.number % 40}",
            "language": who.language,
            "country": who.country,
            "region": who.region,
            "city": who.city,
            "library": "amplitude-ts/2.4",
            "event_properties": _product(chance),
            "user_properties": {"plan": "free", "age": 18 + who.number % 60, "cohort": "2023-11"},
            "groups": {},
            "group_properties": {},
            "plan": {},
            "data": {"first_event": False},
        }


def mixpanel(count: int) -> Iterator[Row]:
    chance = random.Random(8)
    for number in range(count):
        who = visitor(chance)
        properties = {
            "time": START_SECONDS + number * 7,
            "distinct_id": who.user or f"$device:{who.device}",
            "$device_id": who.device,
            "$insert_id": f"{chance.getrandbits(64):x}",
            "$os": who.system,
            "$browser": who.browser,
            "$browser_version": who.number % 20,
            "$city": who.city,
            "$region": who.region,
            "mp_country_code": ("US", "DE", "JP", "BR")[who.number % 4],
            "$current_url": f"https://shop.example.com{page(chance)[0]}",
            "$screen_width": 320 + who.number % 1_200,
            "$lib_version": "2.49.0",
            "mp_lib": "web",
            "$mp_api_endpoint": "api.example.com",
            "mp_processing_time_ms": (START_SECONDS + number * 7) * 1000,
        }
        yield {
            "event": f"Feature {chance.randrange(30)} Used",
            "properties": properties | _product(chance),
        }
