"""The delivery stage, and the trial of the key that comes before any reading."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from apache_beam.io.components.adaptive_throttler import ThrottlingSignaler
from apache_beam.metrics import Metrics

from ampfill.transforms.core.columns.texts import texts_of
from ampfill.transforms.core.dead_letters import Origin
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import FACTS, Events
from ampfill.transforms.core.receipts import IdKind, id_kinds_of
from ampfill.transforms.deliver.http import Connection
from ampfill.transforms.deliver.sender import DeliveryUpdate, Sender
from ampfill.transforms.deliver.settings import DeliverySettings
from ampfill.transforms.destinations.destination import Secret
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.protocols import Ordering, ReceiptStore
from ampfill.transforms.runtime.stage import (
    METRICS_NAMESPACE,
    BatchFn,
    as_dead_letters,
    count_metric,
)

# With no event at all, Amplitude could complain of that before it looks at the key.
_NO_EVENT = Events.of(Origin(""), np.zeros(1, FACTS), body=texts_of([b"{}"]))
_PATIENCE_SECONDS = 10


@dataclass(frozen=True)
class KeyCheck:
    settings: DeliverySettings

    def __call__(self) -> None:
        """Raise RunStopped if the key is refused. Any other trouble is left to the sender."""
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


class PostFn(BatchFn):
    """Posts batches. Requests overlap across a bundle's elements, and are drained at its end."""

    label = "Post"

    def __init__(
        self,
        run: RunContext,
        ordering: Ordering,
        receipts: ReceiptStore,
        settings: DeliverySettings,
    ) -> None:
        super().__init__(run, ordering)
        self._receipts = receipts
        self._settings = settings
        self._senders: dict[str, Sender] = {}
        """The sender for each endpoint."""
        self._key: Secret | None = None

    def begin(self) -> None:
        self.teardown()
        self._earlier_tries = self._receipts.earlier_tries(self._ordering.is_by_device)
        self._throttled_seconds = 0.0
        self._has_begun = False

    def take(self, partition: int, events: Events) -> Iterator[Any]:
        if not self._has_begun:  # A runner may restart this stage alone.
            self.run.refuse_if_ended()
            self._has_begun = True
        if (is_done := self._earlier_tries.are_delivered(partition, events)).any():
            self.tally.note_delivered(events.only(is_done).count_by_input())
            yield events.only(is_done).as_delivered()
            events = events.only(~is_done)
        if (is_group := id_kinds_of(events.facts) == IdKind.GROUP).any():
            yield from self._send(self._settings.for_groups(), events.only(is_group))
            events = events.only(~is_group)
        if events:
            yield from self._send(self._settings, events)

    def end(self) -> Iterator[Any]:
        for sender in self._senders.values():
            yield from self._report(sender.finish())
            if said := sender.exchange.gzip_refusal:
                self.tally.warn("gzip_refused", said)
        self._senders.clear()

    def teardown(self) -> None:
        while self._senders:
            self._senders.popitem()[1].abandon()

    def _send(self, settings: DeliverySettings, events: Events) -> Iterator[Any]:
        if settings.endpoint not in self._senders:
            key = self._key = self._key or settings.key_source.load()
            journal = self._receipts.journal(key)
            self._senders[settings.endpoint] = Sender(settings, key, journal, self.run)
        return self._report(self._senders[settings.endpoint].send(events))

    def _report(self, updates: Iterable[DeliveryUpdate]) -> Iterator[Any]:
        """Pass an update on to Beam, whose metrics and outputs work only in the bundle's thread."""
        latency = Metrics.distribution(METRICS_NAMESPACE, "request_latency_ms")
        for update in updates:
            self.tally.note_delivered(update.delivered)
            self.tally.may_have_delivered |= update.is_unsure
            self.tally.statuses.update(update.statuses)
            self.tally.upload_hours |= update.upload_hours
            self.tally.without_receipt += update.without_receipt
            self.tally.unconfirmed += update.unconfirmed
            count_metric("events_delivered", update.delivered.total())
            count_metric("events_throttled", update.throttled)
            for milliseconds in update.latencies_ms:
                latency.update(milliseconds)
            whole, self._throttled_seconds = divmod(
                self._throttled_seconds + update.throttled_seconds, 1
            )
            ThrottlingSignaler(METRICS_NAMESPACE).signal_throttled(int(whole))
            yield from update.for_bill
            yield from as_dead_letters(update.letters)
