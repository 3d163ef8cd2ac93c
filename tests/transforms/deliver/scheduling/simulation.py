"""A scheduler on simulated time."""

import heapq
import itertools
import json
import math
import random

from ampfill.transforms.deliver.scheduling.request import Policy
from ampfill.transforms.deliver.scheduling.scheduler import Scheduler
from ampfill.transforms.destinations.amplitude import BATCH
from ampfill.transforms.destinations.destination import Reply, Secret
from ampfill.transforms.runtime.spill import Spill
from tests.support import KEY, Mapped, WatchedSandbox, one_by_one

SECRET = Secret(KEY)


def reply(status, **body):
    return Reply(status, json.dumps(body).encode())


def ingested(events):
    return reply(200, events_ingested=len(events))


class Simulation:
    """`answer(events)` gives each reply. By default the sandbox does, on the simulated clock."""

    def __init__(self, answer=None, sandbox=None, latency=lambda: 0.15, **policy):
        self.now = 0.0
        self.sandbox = WatchedSandbox(KEY, lambda: self.now, **sandbox or {})
        self.answer = answer or self.ask_sandbox
        self.latency = latency
        self.policy = Policy(**{"max_events": 2000, "max_bytes": 10**7, "id_rate": 900} | policy)
        self.scheduler = Scheduler(
            self.policy, Spill(), lambda: self.now, self.start, self, random.Random(1).random
        )
        self.in_flight = []
        self.requests = []
        self.heaviest = 0
        self.deliveries = []
        self.deaths = []
        self._tiebreak = itertools.count()

    def ask_sandbox(self, events):
        payload = BATCH.payload(events, SECRET, self.now)
        response = self.sandbox.post("/batch", payload.headers, b"".join(payload.parts))
        return Reply(response.status, json.dumps(response.body).encode())

    def start(self, request):
        busy = {key for *_, other, _ in self.in_flight for key in other.events.names("key")}
        assert busy.isdisjoint(request.events.names("key"))
        assert len(self.in_flight) < self.policy.concurrency
        assert len(request.events) <= self.policy.max_events
        size = sum(map(len, request.events.bodies(b",")))
        assert size <= self.policy.max_bytes or len(request.events) == 1
        self.requests.append((self.now, request.events))
        arrival = self.now + self.latency()
        heapq.heappush(
            self.in_flight, (arrival, next(self._tiebreak), request, self.answer(request.events))
        )

    def delivered(self, events):
        self.deliveries += [(self.now, event) for event in one_by_one(events)]

    def dead(self, events, refusal):
        self.deaths += [(event, refusal) for event in one_by_one(events)]

    def is_backed_up(self):
        return False

    def run(self, rows, at_once=2000):
        events, scheduler = Mapped(rows).batch, self.scheduler
        batches = [events[at : at + at_once] for at in range(0, len(events), at_once)][::-1]
        while batches or not scheduler.is_idle():
            while batches and not scheduler.is_full():
                scheduler.add(batches.pop())
                scheduler.dispatch()
                self.heaviest = max(self.heaviest, scheduler._backlog.weight)
            scheduler.is_draining = not batches
            wake_at = scheduler.dispatch()
            if self.in_flight and self.in_flight[0][0] <= wake_at:
                self.now, _, request, answer = heapq.heappop(self.in_flight)
                scheduler.handle(request, BATCH.diagnose(request.events, answer, SECRET))
            elif not scheduler.is_idle() and (scheduler.is_full() or not batches):
                assert wake_at < math.inf, "the scheduler is stuck"
                self.now = wake_at
        return self

    def finished_at(self, wanted):
        return max(time for time, event in self.deliveries if wanted(event))
