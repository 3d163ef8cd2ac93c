"""The delivery stage."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from apache_beam.io.components.adaptive_throttler import ThrottlingSignaler
from apache_beam.metrics import Metrics

from transforms.core.records import Event
from transforms.deliver.api_key import load_key
from transforms.deliver.sender import DeliveryUpdate, Journal, Sender
from transforms.deliver.settings import DeliverySettings
from transforms.destinations.replies import Secret
from transforms.destinations.table import DESTINATIONS
from transforms.runtime.progress import live
from transforms.runtime.stage import METRICS_NAMESPACE, BatchFn, Intake, count_metric, dead
from transforms.runtime.stop import stop_signal


class PostFn(BatchFn):
    """Posts batches. Requests overlap across a bundle's elements, and are drained at its end."""

    def __init__(
        self,
        run_dir: str,
        intake: Intake,
        settings: DeliverySettings,
        open_journal: Callable[[str], Journal],
    ) -> None:
        super().__init__(run_dir, intake)
        self._settings = settings
        self._open_journal = open_journal
        self._sender: Sender | None = None
        self._key: Secret | None = None

    def begin(self) -> None:
        self.teardown()
        self._partitions: set[int] = set()
        self._throttled_seconds = 0.0

    def take(self, partition: int, events: list[Event]) -> Iterator[Any]:
        settings = self._settings
        if self._sender is None:
            destination = DESTINATIONS[settings.destination]
            self._key = self._key or load_key(settings.key_source, destination.service)
            protocol = destination.protocol(self._key, settings.min_id_length)
            journal, stop = self._open_journal(self._key.value), stop_signal(self.run_dir)
            self._sender = Sender(settings, protocol, journal, stop, live(self.run_dir))
        self._partitions.add(partition)
        rate = settings.policy.max_rate
        if rate and settings.rate_shares:
            rate *= len(self._partitions) / settings.rate_shares
        yield from self._report(self._sender.send(events, rate))

    def end(self) -> Iterator[Any]:
        if self._sender is not None:
            yield from self._report(self._sender.finish())
            self._sender = None

    def teardown(self) -> None:
        if self._sender is not None:
            self._sender.abandon()
            self._sender = None

    def _report(self, updates: Iterable[DeliveryUpdate]) -> Iterator[Any]:
        """Beam's metrics and outputs work only from the bundle's own thread."""
        latency = Metrics.distribution(METRICS_NAMESPACE, "request_latency_ms")
        for news in updates:
            self.tally.counts["delivered"] += news.counts["delivered"]
            self.tally.statuses.update(news.statuses)
            if unconfirmed := news.counts["unconfirmed"]:
                example = f"a reply's count was off by {unconfirmed}"
                self.tally.warn("ingested_count_differs", example, unconfirmed)
            count_metric("events_delivered", news.counts["delivered"])
            count_metric("events_throttled", news.counts["throttled"])
            for milliseconds in news.latencies_ms:
                latency.update(milliseconds)
            whole, self._throttled_seconds = divmod(
                self._throttled_seconds + news.throttled_seconds, 1
            )
            ThrottlingSignaler(METRICS_NAMESPACE).signal_throttled(int(whole))
            yield from dead(news.letters)
