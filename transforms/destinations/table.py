"""The destinations, by their name in --destination."""

from transforms.destinations import amplitude, gateway
from transforms.destinations.destination import Destination

DESTINATIONS: dict[str, Destination] = {
    "batch": amplitude.BATCH,
    "httpapi": amplitude.HTTP_V2,
    "gateway": gateway.GATEWAY,
}
ZONES = tuple(amplitude.HOSTS)
