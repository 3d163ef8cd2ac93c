"""Where events go, and how fast."""

from dataclasses import dataclass

from transforms.deliver.api_key import KeySource
from transforms.deliver.scheduling.policy import Policy
from transforms.destinations.destination import Destination


@dataclass(frozen=True, kw_only=True)
class DeliverySettings:
    destination: Destination
    endpoint: str
    policy: Policy
    key_source: KeySource
    request_timeout: float = 60
    gzip: bool = True
    rate_shares: int | None = None
    """With several workers, the number of partitions over which max_rate is divided."""
