"""Where events go, and how fast."""

from dataclasses import dataclass, replace

from transforms.deliver.api_key import KeySource
from transforms.deliver.scheduling.policy import Policy
from transforms.destinations.destination import ENVELOPE_BYTES, Destination


@dataclass(frozen=True, kw_only=True)
class DeliverySettings:
    destination: Destination
    endpoint: str
    policy: Policy
    key_source: KeySource
    request_timeout: float = 60
    gzip: bool = True
    has_several_processes: bool = False

    def for_groups(self) -> "DeliverySettings":
        destination = self.destination.for_groups()
        if destination is self.destination:
            return self
        policy = replace(
            self.policy,
            max_events=min(self.policy.max_events, destination.limits.max_events),
            max_bytes=destination.limits.max_bytes - ENVELOPE_BYTES,
        )
        endpoint = self.destination.groups_endpoint(self.endpoint)
        return replace(self, destination=destination, endpoint=endpoint, policy=policy)
