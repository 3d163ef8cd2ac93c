"""The destinations, by their name in --destination."""

from ampfill.transforms.destinations import amplitude, gateway
from ampfill.transforms.destinations.destination import Destination

DESTINATIONS: dict[str, Destination] = {
    "batch": amplitude.BATCH,
    "httpapi": amplitude.HTTP_V2,
    "gateway": gateway.GATEWAY,
}
ZONES = tuple(amplitude.HOSTS)
