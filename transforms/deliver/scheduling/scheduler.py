"""Decides what to send and when, until every event is delivered or dead.

It is given a clock, a transport and a place to spill to, and is told what each reply meant, so it
runs as well on simulated time as on real time.

A request holds its devices from when it is built until its events end or are put back.
Retries and bisection happen inside that hold, so nothing overtakes them.
"""

import heapq
import itertools
import math
import random
from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ampfill.transforms.core.arrays import mask_at
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import NO_EVENTS, Events
from ampfill.transforms.deliver.scheduling.backlog import Backlog, PageStore
from ampfill.transforms.deliver.scheduling.failures import Blamed, Outage, ServerFailures, Suspects
from ampfill.transforms.deliver.scheduling.pacer import Pacer
from ampfill.transforms.deliver.scheduling.request import Policy, Request, halves, size_of
from ampfill.transforms.destinations.destination import Diagnosis, Ids, Next, Refusal

_LINGER_SECONDS = 1.0
_GATHERED_REQUESTS = 12
_GATHERED_SHARE = 0.2
"""At most this share of the memory is gathered. The rest lets reading go on meanwhile."""
_LANES_A_REQUEST = 2
_SLOWED_DOWN_BEFORE_SPLIT = 4
_SMALL_REQUEST = 32
_OVER_QUOTA = Refusal(
    "daily_quota",
    "This device or user is over Amplitude's daily quota. Replay after 24 hours, or run the same "
    "command again then.",
    retryable=True,
)


class Listener(Protocol):
    def delivered(self, events: Events) -> None: ...

    def dead(self, events: Events, refusal: Refusal) -> None: ...

    def is_backed_up(self) -> bool:
        """Whether dead letters are coming faster than they are collected."""


class Scheduler:
    def __init__(
        self,
        policy: Policy,
        spill: PageStore,
        clock: Callable[[], float],
        transport: Callable[[Request], None],
        outcomes: Listener,
        jitter: Callable[[], float] = random.random,
    ) -> None:
        self._policy = policy
        self._clock = clock
        self._transport = transport
        self._outcomes = outcomes
        self._backlog = Backlog(spill, _LANES_A_REQUEST * min(max(policy.concurrency, 4), 1_000))
        self._pacer = Pacer(policy.id_rate)
        self._due: deque[Request] = deque()
        self._delayed: list[tuple[float, int, Request]] = []
        self._tiebreak = itertools.count()
        self._over_quota = Ids()
        self._suspects = Suspects()
        self._crashes = ServerFailures()
        self._outage = Outage(policy, jitter)
        self._is_probing = False
        self._largest_delivered = 0
        self._max_bytes = policy.max_bytes
        self._event_bytes = 1.0
        self._slots = float(policy.concurrency)
        self._paused_until = -math.inf
        self._linger_until = math.inf
        self.max_rate = policy.max_rate
        self.rate_allows_at = -math.inf
        self.max_events = policy.max_events
        self.in_flight = 0
        self.is_draining = False
        """No more events are coming, so requests need not be full."""

    def add(self, events: Events) -> None:
        if not events:
            return
        self._backlog.add(events)
        self._event_bytes = float(events.sizes.mean())
        self._linger_until = min(self._linger_until, self._clock() + _LINGER_SECONDS)

    @property
    def _delivered(self) -> int:
        return self._crashes.signs.delivered

    def trouble(self) -> str:
        """What the last attempt gave, while requests are failing."""
        return self._outage.cause

    def is_full(self) -> bool:
        return self._backlog.weight > self._policy.memory_bytes

    def is_idle(self) -> bool:
        return self._backlog.is_empty() and not self._suspects

    def is_throttled(self) -> bool:
        """Whether the server's throttling, and no pace of our own, keeps requests from going."""
        now = self._clock()
        is_held = now < self._paused_until or bool(
            self._backlog.has_resting() and self._pacer.held_ids(now)
        )
        return is_held and not self.in_flight and not self.is_idle()

    def waiting_ids(self) -> int:
        return max(self._backlog.held_devices(), self._pacer.held_ids(self._clock()))

    def dispatch(self) -> float:
        """Start what may go now. Returns when to call again, if no reply or event comes first."""
        now = self._clock()
        if self._pacer.advance(now):
            self._backlog.wake_all()
        while self._delayed and self._delayed[0][0] <= now:
            self._due.append(heapq.heappop(self._delayed)[2])
        if self._suspects and self.is_draining and self._backlog.is_empty():
            if self._suspects.need_probe(self._delivered):
                self._probe()
            else:
                self._dead_letter(self._suspects.blame())
        while self.in_flight < int(self._slots) and now >= max(
            self._paused_until, self.rate_allows_at
        ):
            request = self._next_request(now)
            if request is None:
                break
            self.in_flight += 1
            if self.max_rate:
                self.rate_allows_at = now + len(request.events) / self.max_rate
            self._transport(request)
        if self.is_full() and self._backlog.spill.size < self._policy.spill_bytes:
            self._backlog.spill_own_lanes()
        times = [self._paused_until, self.rate_allows_at, self._linger_until]
        times += [due for due, *_ in self._delayed[:1]]
        times += [self._pacer.window_end] if self._backlog.has_resting() else []
        return min((time for time in times if time > now), default=math.inf)

    def _probe(self) -> None:
        if not self._is_probing:
            self._is_probing = True
            self._due.appendleft(Request(NO_EVENTS))

    def _next_request(self, now: float) -> Request | None:
        if self._due:
            return self._due.popleft()
        backlog = self._backlog
        most = min(self.max_events, max(1, int(self.max_rate or 1e9)))
        while backlog.has_ready() and not self._outcomes.is_backed_up():
            if not self._is_worth_sending(most, now):
                break
            self._linger_until = now + _LINGER_SECONDS
            events = self._without_over_quota(backlog.take(self._pacer, most, self._max_bytes))
            if events:
                return Request(events)
        return None

    def _is_worth_sending(self, most: int, now: float) -> bool:
        """Whether a full request can be made, or nothing is gained by waiting for one."""
        backlog = self._backlog
        is_all_there_is = self.is_draining or self.is_full()
        if now >= self._linger_until or (is_all_there_is and not self.in_flight):
            return True
        full = max(1, min(most, int(self._max_bytes / self._event_bytes)))
        # Lanes cost more to handle than events do, so they are first left to fill a little.
        fitting = _GATHERED_SHARE * self._policy.memory_bytes / self._event_bytes
        has_gathered = is_all_there_is or backlog.waiting >= min(_GATHERED_REQUESTS * full, fitting)
        return has_gathered and backlog.ready_events(full) >= min(full, backlog.waiting)

    def _without_over_quota(self, events: Events) -> Events:
        if not self._over_quota:
            return events
        is_over = self._over_quota.covers(events)
        dropped, kept = events.only(is_over), events.only(~is_over)
        self._pacer.refund(dropped)
        self._dead_letter([(dropped, _OVER_QUOTA)] if dropped else [])
        self._backlog.release(dropped)
        return kept

    def handle(self, request: Request, diagnosis: Diagnosis) -> None:
        """Act on what a reply meant. Raises RunStopped."""
        self.in_flight -= 1
        events = request.events
        self._outage.has_connected |= diagnosis.next is not Next.UNREACHABLE
        if not events:
            self._handle_probe(request, diagnosis)
            return
        self._backlog.wake_lanes_of(events)
        if diagnosis.next is Next.STOP:
            raise RunStopped(diagnosis.message)
        if diagnosis.next in (Next.RETRY, Next.SLOW_DOWN, Next.UNREACHABLE, Next.UNACKNOWLEDGED):
            self._retry(request, diagnosis)
            return
        if diagnosis.next in (Next.BISECT, Next.SHRINK):
            self._isolate(request, diagnosis)
            return

        self._dead_letter(
            [(events[n : n + 1], refusal) for n, refusal in diagnosis.refused.items()]
        )
        is_refused = mask_at(np.array(list(diagnosis.refused), np.intp), len(events))
        rest = events.only(~is_refused)
        if diagnosis.next is Next.DELIVERED:
            self._deliver(rest)
            self._move_on(request)
        elif diagnosis.throttled or diagnosis.over_quota:
            self._backlog.release(events.only(is_refused))
            self._hold_back(request, rest, diagnosis)
        elif rest:
            self._backlog.release(events.only(is_refused))
            remainder = Request(rest, request.later, was_refused=True)
            # A reply may name only the first bad event. If more follow, halves find them sooner.
            is_worth_halving = request.was_refused and len(rest) > _SMALL_REQUEST
            self._due.extendleft(reversed(halves(remainder) if is_worth_halving else [remainder]))
        else:
            self._move_on(request)

    def _handle_probe(self, request: Request, diagnosis: Diagnosis) -> None:
        self._is_probing = False
        self._crashes.note_probe(diagnosis)
        if not (self._suspects and self.is_draining and self._backlog.is_empty()):
            return
        if (
            diagnosis.next in (Next.RETRY, Next.SLOW_DOWN, Next.UNREACHABLE)
            and request.failures < 2
        ):
            self._is_probing = True
            request.failures += 1
            self._delay(request, self._outage.next_try(diagnosis, request.failures, self._clock()))
        else:
            self._dead_letter(self._suspects.blame_after(diagnosis))

    def _deliver(self, events: Events) -> None:
        self._backlog.weight -= events.weight
        self._crashes.note_delivery(len(events))
        self._largest_delivered = max(self._largest_delivered, size_of(events))
        self._outage.end()
        self._slots = min(self._policy.concurrency, self._slots + 1 / self._slots)
        self._outcomes.delivered(events)
        self._dead_letter(self._suspects.blame())

    def _dead_letter(self, refused: Blamed) -> None:
        for events, refusal in refused:
            self._outage.end()
            self._outcomes.dead(events, refusal)
            self._backlog.weight -= events.weight

    def _move_on(self, request: Request, is_search: bool = True) -> None:
        """Let later events go, now that the request's own have ended."""
        self._backlog.release(request.events)
        if request.later:
            following = Request(request.later[0], request.later[1:])
            following.delivered_at_fault = request.delivered_at_fault if is_search else None
            self._due.appendleft(following)

    def _hold_back(self, request: Request, rest: Events, diagnosis: Diagnosis) -> None:
        """Put the events back. The pacer then passes over the throttled ids, and no others."""
        self._over_quota = Ids(*map(frozenset.union, self._over_quota, diagnosis.over_quota))
        self._pacer.refund(rest)
        throttled = Ids(*map(frozenset.difference, diagnosis.throttled, self._over_quota))
        if throttled:
            until = self._clock() + self._policy.throttle_wait
            self._pacer.throttle(throttled, request.events, diagnosis.id_rate, until)
            self._outage.note(diagnosis, self._clock())
        self._backlog.put_back(Events.concat([rest, *request.later]))
        self._linger_until = self._clock()

    def _retry(self, request: Request, diagnosis: Diagnosis) -> None:
        now, must_split = self._clock(), False
        if diagnosis.next is Next.RETRY:
            crashes, failing = self._crashes, len(self._delayed) + len(self._due) + self.in_flight
            may_probe = crashes.may_probe(request, diagnosis, failing)
            crashes.note_failure(request, may_probe)
            if refusal := crashes.gives_up_on(request, diagnosis):
                self._dead_letter([(request.events, refusal)])
                self._move_on(request, is_search=False)
                return
            must_split = crashes.should_split(request, failing)
            if may_probe and request.failures + request.strikes > 1:
                self._probe()
        else:
            request.failures += 1
        due = self._outage.next_try(diagnosis, request.failures, now)
        if diagnosis.next is Next.SLOW_DOWN:
            if now >= self._paused_until:
                self._slots = max(1.0, self._slots / 2)
            self._paused_until = max(self._paused_until, due)
            must_split = request.failures >= _SLOWED_DOWN_BEFORE_SPLIT and len(request.events) > 1
        if must_split:
            request.strikes = min(request.strikes, 1)
        for piece in halves(request) if must_split else [request]:
            self._delay(piece, due)

    def _delay(self, request: Request, due: float) -> None:
        heapq.heappush(self._delayed, (due, next(self._tiebreak), request))

    def _isolate(self, request: Request, diagnosis: Diagnosis) -> None:
        request.note_fault(self._delivered)
        if len(request.events) == 1:
            self._suspects.add(request, diagnosis, self._delivered)
            self._move_on(request)
            return
        size = size_of(request.events)
        # A request no larger than one that passed is refused for some event, not for its size.
        if diagnosis.next is Next.SHRINK and size > self._largest_delivered:
            self._max_bytes = min(self._max_bytes, max(size // 2, self._largest_delivered))
        self._due.extendleft(reversed(halves(request)))
