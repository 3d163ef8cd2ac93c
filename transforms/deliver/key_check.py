"""Asking the destination whether it takes the key, with a request that it cannot ingest."""

import time
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from transforms.core.columns.texts import texts_of
from transforms.core.errors import RunStopped
from transforms.core.events import FACTS, Events
from transforms.core.records import Origin
from transforms.deliver.http import Connection
from transforms.deliver.settings import DeliverySettings

# With no event at all, Amplitude could complain of that before it looks at the key.
_NO_EVENT = Events.of(Origin(""), np.zeros(1, FACTS), body=texts_of([b"{}"]))
_PATIENCE_SECONDS = 10


@dataclass(frozen=True)
class KeyCheck:
    settings: DeliverySettings

    def __call__(self) -> None:
        """Raises RunStopped if the key is refused. Any other trouble is left to the sender."""
        destination, key = self.settings.destination, self.settings.key_source.load()
        with closing(
            Connection(
                self.settings.endpoint, min(self.settings.request_timeout, _PATIENCE_SECONDS)
            )
        ) as connection:
            reply = connection.post(destination.payload(_NO_EVENT, key, time.time()))
        diagnosis = destination.diagnose(_NO_EVENT, reply, key)
        if diagnosis.is_about_key:
            raise RunStopped(diagnosis.message)
