"""Runs a scheduler on real time: one thread drives it, and others post its requests.

The driving thread owns the scheduler, and everything else reaches it through one inbox. Replies
are handled and receipts written even while the caller is busy reading.
"""

import contextlib
import queue
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from ampfill.transforms.core.clock import upload_hours
from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import Delivered, Events
from ampfill.transforms.deliver.http import Connection, Exchange
from ampfill.transforms.deliver.rate_share import RateShare
from ampfill.transforms.deliver.scheduling.request import Request
from ampfill.transforms.deliver.scheduling.scheduler import Scheduler
from ampfill.transforms.deliver.settings import DeliverySettings
from ampfill.transforms.destinations.destination import Diagnosis, Next, Refusal, Reply, Secret
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.protocols import ReceiptJournal
from ampfill.transforms.runtime.spill import Spill

_TICK_SECONDS = 0.2
_STOP_GRACE_SECONDS = 5.0
_MAX_UNCOLLECTED_LETTERS = 10_000


@dataclass
class DeliveryUpdate:
    """What has happened since the caller last asked."""

    letters: list[DeadLetter] = field(default_factory=list)
    delivered: Counter[str] = field(default_factory=Counter)
    """How many events of each input were delivered."""
    for_bill: list[Delivered] = field(default_factory=list)
    is_unsure: bool = False
    upload_hours: set[int] = field(default_factory=set)
    without_receipt: int = 0
    unconfirmed: int = 0
    throttled: int = 0
    statuses: Counter[str] = field(default_factory=Counter)
    latencies_ms: list[int] = field(default_factory=list)
    throttled_seconds: float = 0.0


class Sender:
    def __init__(
        self,
        settings: DeliverySettings,
        key: Secret,
        journal: ReceiptJournal,
        run: RunContext,
    ) -> None:
        self._settings = settings
        self.exchange = Exchange(settings.destination, key, settings.gzip)
        self._journal = journal
        self._stop = run.stop
        self._progress = run.progress
        self._share = None
        if total := settings.policy.max_rate:
            folder = storage.join(run.scratch, "pace") if settings.has_several_processes else None
            self._share = run.shared(RateShare, partial(RateShare, total, folder))
        self._spill = Spill()
        self._scheduler = Scheduler(settings.policy, self._spill, time.monotonic, self._post, self)
        self._inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[Request | None] = queue.SimpleQueue()
        self._updates: deque[DeliveryUpdate] = deque()
        self._update = DeliveryUpdate()
        self._posters = 0
        self._has_room = threading.Event()
        self._is_offer_pending = False
        self._is_abandoned = False
        self._crash: BaseException | None = None
        self._driver = threading.Thread(target=self._drive, name="ampfill-driver", daemon=True)
        self._driver.start()

    # Called by the pipeline's thread.

    def send(self, events: Events) -> Iterator[DeliveryUpdate]:
        """Hand over events, and wait while too many are held."""

        most = self._settings.destination.most_in_a_request(events)

        def accept() -> None:
            self._scheduler.max_events = min(self._scheduler.max_events, most)
            self._scheduler.add(events)
            self._is_offer_pending = True

        self._has_room.clear()
        self._inbox.put(accept)
        while not self._has_room.wait(_TICK_SECONDS) and self._driver.is_alive():
            yield from self._collect()
        yield from self._collect()

    def finish(self) -> Iterator[DeliveryUpdate]:
        """Wait until every event has ended or the run has stopped, and receipts are written."""
        self._inbox.put(partial(setattr, self._scheduler, "is_draining", True))
        while self._driver.is_alive():
            self._driver.join(_TICK_SECONDS)
            yield from self._collect()
        yield from self._collect()

    def abandon(self) -> None:
        """Send no more but keep the receipts, as the bundle has failed elsewhere."""
        self._is_abandoned = True
        self._driver.join()

    def _collect(self) -> Iterator[DeliveryUpdate]:
        if self._crash:
            raise self._crash
        while self._updates:
            yield self._updates.popleft()
            if not self._updates:
                self._inbox.put(lambda: None)

    # Called by the scheduler, on the driving thread.

    def delivered(self, events: Events) -> None:
        if not events:
            return
        self._journal.record(events)
        self._update.delivered.update(events.count_by_input())
        self._update.for_bill.append(events.as_delivered())
        self._progress.delivered += len(events)

    def dead(self, events: Events, refusal: Refusal) -> None:
        self._journal.record_refusals(events)
        self._update.letters += events.letters(*refusal)
        self._progress.undelivered += len(events)

    def is_backed_up(self) -> bool:
        updates = (self._update, *self._updates.copy())
        return sum(len(update.letters) for update in updates) > _MAX_UNCOLLECTED_LETTERS

    def _post(self, request: Request) -> None:
        if self._posters < self._scheduler.in_flight:
            self._posters += 1
            threading.Thread(target=self._post_requests, name="ampfill-post", daemon=True).start()
        if self._share:
            self._share.charge(len(request.events))
        self._outbox.put(request)

    # The threads.

    def _drive(self) -> None:
        try:
            self._drive_until_done()
        except BaseException as error:  # Raised again on the pipeline's thread.
            self._crash = error
        finally:
            with self._stopping_run():
                self._journal.write()
            self._update.is_unsure |= self._scheduler.in_flight > 0
            self._update.unconfirmed, hours = self._journal.unconfirmed()
            self._update.upload_hours |= hours
            self._update.without_receipt = self._journal.unwritten
            self._progress.without_receipt += self._journal.unwritten
            self._spill.close()
            self._report()
            for _ in range(self._posters):
                self._outbox.put(None)
            self._has_room.set()

    def _drive_until_done(self) -> None:
        scheduler = self._scheduler
        while not (self._stop.requested() or self._is_abandoned):
            wake_at = 0.0
            with self._stopping_run():
                self._journal.write_if_due()
                if share := self._share:
                    share.want()
                    scheduler.max_rate, scheduler.rate_allows_at = share.rate, share.next_at
                wake_at = scheduler.dispatch()
            if scheduler.is_draining and scheduler.is_idle():
                return
            if self._is_offer_pending and not scheduler.is_full():
                self._is_offer_pending = False
                self._has_room.set()
            self._report()
            started, was_throttled = time.monotonic(), scheduler.is_throttled()
            self._take_message(min(wake_at - started, _TICK_SECONDS))
            if was_throttled:
                self._update.throttled_seconds += time.monotonic() - started
        # Replies to the requests in flight may still earn receipts.
        deadline = time.monotonic() + _STOP_GRACE_SECONDS
        while scheduler.in_flight and time.monotonic() < deadline:
            self._take_message(_TICK_SECONDS)

    def _take_message(self, timeout: float) -> None:
        with contextlib.suppress(queue.Empty), self._stopping_run():
            self._inbox.get(timeout=max(timeout, 0))()

    @contextlib.contextmanager
    def _stopping_run(self) -> Iterator[None]:
        try:
            yield
        except RunStopped as error:
            self._stop.request(error)

    def _report(self) -> None:
        self._progress.ids_waiting = self._scheduler.waiting_ids()
        self._progress.trouble = self._scheduler.trouble()
        update = self._update
        if update != DeliveryUpdate():
            self._update = DeliveryUpdate()
            self._updates.append(update)

    def _post_requests(self) -> None:
        settings = self._settings
        with contextlib.closing(
            Connection(settings.endpoint, settings.request_timeout)
        ) as connection:
            # Through a call, so that a thread that waits holds on to no events.
            while self._post_next(connection):
                pass

    def _post_next(self, connection: Connection) -> bool:
        if (request := self._outbox.get()) is None:
            return False
        try:
            self._journal.note_request(request.events)
            started = time.monotonic()
            replies, diagnosis = self.exchange.post(connection, request.events)
            seconds = time.monotonic() - started
            self._inbox.put(partial(self._handle, request, replies, diagnosis, seconds))
        except Exception as error:
            self._inbox.put(partial(self._fail, error))
        return True

    def _handle(
        self, request: Request, replies: list[Reply], diagnosis: Diagnosis, seconds: float
    ) -> None:
        self._update.statuses.update(str(reply.status or "no reply") for reply in replies)
        self._update.latencies_ms.append(round(seconds * 1000))
        self._update.is_unsure |= diagnosis.next is Next.RETRY
        if replies[-1].status == 429:
            self._update.throttled += len(request.events)
        is_unsure = any(reply.may_have_ingested for reply in replies)
        if is_unsure:
            self._update.upload_hours.update(upload_hours(time.time() - seconds, time.time()))
        self._journal.note_reply(request.events, is_unsure and diagnosis.next is not Next.DELIVERED)
        self._scheduler.handle(request, diagnosis)

    def _fail(self, error: Exception) -> None:
        self._scheduler.in_flight -= 1
        raise error
