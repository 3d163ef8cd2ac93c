"""The destinations and their limits. MB is 1,000,000 bytes, before compression."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from transforms.destinations.amplitude import AmplitudeProtocol
from transforms.destinations.gateway import GatewayProtocol
from transforms.destinations.replies import DestinationProtocol, Secret

ENVELOPE_BYTES = 1_000
"""Set aside in each request for the key and options around the events."""
RATE_MARGIN = 0.9
"""The share of a known rate limit that is used."""

_AMPLITUDE_HOSTS = {"us": "https://api2.amplitude.com", "eu": "https://api.eu.amplitude.com"}
ZONES = tuple(_AMPLITUDE_HOSTS)


@dataclass(frozen=True, kw_only=True)
class Destination:
    service: str
    """Destinations of one service hold the same events, and so can share a ledger."""
    protocol: Callable[[Secret, int], DestinationProtocol]
    max_events: int
    max_bytes: int
    max_event_bytes: int
    id_rate: int | None = None
    project_rate: int | None = None
    daily_quota: int | None = None
    urls: Mapping[str, str] = field(default_factory=dict)


DESTINATIONS = {
    "batch": Destination(
        service="amplitude",
        protocol=AmplitudeProtocol,
        max_events=2_000,
        max_bytes=20_000_000,
        max_event_bytes=20_000_000 - ENVELOPE_BYTES,
        id_rate=1_000,
        project_rate=100_000,
        daily_quota=500_000,
        urls={zone: f"{host}/batch" for zone, host in _AMPLITUDE_HOSTS.items()},
    ),
    "httpapi": Destination(
        service="amplitude",
        protocol=AmplitudeProtocol,
        max_events=1_999,
        max_bytes=1_000_000,
        max_event_bytes=1_000_000 - ENVELOPE_BYTES,
        id_rate=30,
        project_rate=50_000,
        urls={zone: f"{host}/2/httpapi" for zone, host in _AMPLITUDE_HOSTS.items()},
    ),
    "gateway": Destination(
        service="gateway",
        protocol=lambda key, min_id_length: GatewayProtocol(key),
        max_events=500,
        max_bytes=5_000_000,
        max_event_bytes=64_000,
    ),
}
