"""The visitors and pages that all vendors' rows are about."""

import random
import uuid
from datetime import UTC, datetime
from functools import cache
from typing import Any, NamedTuple

Row = dict[str, Any]

START_SECONDS = 1_704_067_200
_VISITORS = 100_000
_DEVICES = [
    ("desktop", "Apple", "Macintosh", "Macintosh Intel 10.15", "Safari"),
    ("desktop", "Google", "Windows", "Windows 10", "Chrome"),
    ("desktop", "Microsoft", "Windows", "Windows 11", "Edge"),
    ("mobile", "Apple", "iOS", "iOS 17.1", "Safari"),
    ("mobile", "Samsung", "Android", "Android 14", "Chrome"),
    ("mobile", "Xiaomi", "Android", "Android 13", "Android Webview"),
    ("tablet", "Apple", "iOS", "iOS 16.4", "Safari"),
]
_LANGUAGES = ("en-US", "en-GB", "de-DE", "ja-JP", "es-ES", "fr-FR", "zh-CN", "pt-BR")


class Visitor(NamedTuple):
    number: int
    user: str | None
    device: str
    ip: str
    category: str
    brand: str
    system: str
    system_version: str
    browser: str
    agent: str
    language: str
    country: str
    region: str
    city: str


def new_uuid(chance: random.Random) -> str:
    return str(uuid.UUID(int=chance.getrandbits(128)))


def moment(number: int) -> str:
    at = datetime.fromtimestamp(START_SECONDS + number * 7.001, UTC)
    return at.isoformat(" ", "milliseconds")[:-6]


def page(chance: random.Random) -> tuple[str, str]:
    """Its path and title."""
    number = chance.randrange(400)
    return f"/apparel/{number % 20}/item-{number}", f"Apparel {number} | Acme Store"


def visitor(chance: random.Random) -> Visitor:
    """Nearly every row of a batch has another, as in a sample of real traffic."""
    return _visitor(chance.randrange(_VISITORS))


@cache
def _visitor(number: int) -> Visitor:
    chance = random.Random(number)
    device, city = chance.choice(_DEVICES), chance.randrange(600)
    agent = (
        f"Mozilla/5.0 ({device[3]}) AppleWebKit/537.36 (KHTML, like Gecko) "
        f"{device[4]}/{chance.randrange(100, 125)}.0.{chance.randrange(8)}.0 Safari/537.36"
    )
    return Visitor(
        number,
        f"customer-{number}" if number % 3 else None,
        new_uuid(chance),
        f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}",
        *device,
        agent,
        chance.choice(_LANGUAGES),
        f"Country {city // 6}",
        f"Region {city // 2}",
        f"City {city}",
    )
