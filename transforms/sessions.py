"""The stage that gives each waiting event the start of its session.

It comes after the screen, so a session is no part of any id. A partition is read twice: first only
its devices and times, which are sorted through temporary files, and then its bodies, which get the
answers. So memory holds neither all events nor all answers.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import apache_beam as beam
import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.arrays import indexes_of
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.builders import numbers
from ampfill.transforms.core.events import NEEDS_SESSION, Events
from ampfill.transforms.core.receipts import SLOTS, Receipts, slots_in
from ampfill.transforms.core.sessions import (
    SPAN,
    Spans,
    Timeline,
    longest,
    slots_of_spans,
    spans_of,
)
from ampfill.transforms.destinations.destination import Destination
from ampfill.transforms.runtime.protocols import SessionStore
from ampfill.transforms.runtime.spill import Shuffle, Spill
from ampfill.transforms.runtime.spool import Chunker, Spool, Waiting
from ampfill.transforms.runtime.stage import (
    Outputs,
    StageFn,
    StageTransform,
    as_step,
    outputs_of,
    run_stage,
)

_AT_ONCE = 100_000
_ANSWER = np.dtype([("ticket", "i8"), ("start", "i8")])
_STORED = -1
"""The ticket of a session that the ledger has."""
_AS_THEY_ARE = "as_they_are"


class Sessions:
    """Works out the sessions of a range of slots. It must be given all of their waiting events."""

    def __init__(self, gap: int, slots: range, store: SessionStore) -> None:
        self._gap, self._slots, self._store = gap, slots, store
        self._spans = Shuffle(SPAN, slots, slots_of_spans)
        self._answers = Shuffle(_ANSWER, slots_of=self._slots_of_answers)
        self._tickets = 0
        self._starts = np.empty(0, np.int64)
        self._times: tuple[int, ...] = ()
        """The earliest and the latest time of the events that need a session."""

    def add(self, facts: Receipts) -> None:
        facts = facts[["device", "time", "session"]][facts["session"] != 0]
        needs, times = facts["session"] == NEEDS_SESSION, facts["time"]
        spans = spans_of(facts["device"], np.where(needs, times, facts["session"]), times, ~needs)
        spans["ticket"][needs] = self._tickets + np.arange(needs.sum())
        self._spans.add(spans)
        if needs.any():
            self._tickets += int(needs.sum())
            both = (*self._times, int(times[needs].min()), int(times[needs].max()))
            self._times = min(both), max(both)

    def settle(self) -> None:
        if self._times:
            first, last = self._times
            self._store.find(self._slots, first - self._gap, last, self._add_stored)
        for slots in self._spans.ranges(_AT_ONCE):
            self._settle(slots)
        self._spans.close()
        answers = self._answers.by_slots(_AT_ONCE)
        self._sorted = (some["start"][np.argsort(some["ticket"])] for _, some in answers)

    def next_starts(self, count: int) -> NDArray[np.int64]:
        """Answer for the next events that need a session, in the order of `add`."""
        while len(self._starts) < count:
            self._starts = np.append(self._starts, next(self._sorted))
        starts, self._starts = self._starts[:count], self._starts[count:]
        return starts

    def close(self) -> None:
        self._spans.close()
        self._answers.close()

    def _add_stored(self, sessions: Spans) -> None:
        sessions["ticket"] = _STORED
        self._spans.add(sessions)

    def _settle(self, slots: range) -> None:
        timeline, sessions = Timeline(self._gap), np.empty(0, SPAN)
        # In parts, as one device may have more events than fit in memory.
        for spans in self._spans.read(slots, _AT_ONCE * SPAN.itemsize):
            timeline.add(spans)
        for spans in self._spans.read(slots, _AT_ONCE * SPAN.itemsize):
            spans = spans.compress(spans["ticket"] != _STORED)
            at = indexes_of(~spans["is_session"])
            answers = np.empty(len(at), _ANSWER)
            answers["ticket"] = spans["ticket"][at]
            answers["start"] = spans["first"][at] = timeline.starts_of(spans.take(at))
            self._answers.add(answers)
            sessions = longest(sessions, spans)
        self._store.note(sessions)

    def _slots_of_answers(self, answers: Receipts) -> NDArray[Any]:
        return np.asarray(answers["ticket"] * SLOTS // max(self._tickets, 1))


@dataclass(frozen=True)
class SessionSettings:
    gaps: dict[str, int]
    """The gap of each input that has one, in milliseconds. Inputs with one gap share sessions."""
    store: SessionStore
    destination: Destination
    partitions: int


class AddSessions(StageTransform):
    """Takes `Waiting` events, and gives them again with a session_id where they need one."""

    def __init__(self, spool: Spool, settings: SessionSettings) -> None:
        super().__init__()
        self._spool = spool
        self._settings = settings

    def expand(self, waiting: beam.PCollection) -> Outputs:
        by_device = _KeyFn(self._spool, self._settings)
        keyed = waiting | "KeyByDevice" >> as_step(by_device, tags=[_AS_THEY_ARE])
        keyed.main.element_type = _KeyFn.gives
        groups = keyed.main | beam.GroupByKey()
        done = run_stage(groups, "Sessions", _SessionsFn(self._spool, self._settings))
        return done._replace(
            main=(done.main, keyed[_AS_THEY_ARE]) | "Events" >> beam.Flatten(),
            tallies=(done.tallies, outputs_of(keyed).tallies) | "Tallies" >> beam.Flatten(),
        )


class _Fn(StageFn):
    def __init__(self, spool: Spool, settings: SessionSettings) -> None:
        super().__init__(spool.run)
        self._spool = spool
        self._settings = settings


class _KeyFn(_Fn):
    """Keys events by their gap and their device's partition. A ref keeps to one input."""

    gives = beam.typehints.KV[tuple[int, int], Any]

    def begin(self) -> None:
        partitions, slots = self._settings.partitions, itemgetter("device_slot")
        self._chunkers = {name: Chunker(partitions, slots) for name in self._settings.gaps}

    def process(self, waiting: Waiting) -> Iterator[Any]:
        events = self._spool.events(waiting)
        name = events.input_name()
        if not events.facts["session"].any():
            yield beam.TaggedOutput(_AS_THEY_ARE, waiting)
        elif self._settings.partitions == 1:
            yield (self._settings.gaps[name], 0), waiting
        else:
            yield from self._stored(name, self._chunkers[name].add(events))

    def end(self) -> Iterator[Any]:
        for name, chunker in self._chunkers.items():
            yield from self._stored(name, chunker.rest())

    def _stored(self, name: str, chunks: Iterable[tuple[int, Events]]) -> Iterator[Any]:
        with self.stopping_run():
            for partition, chunk in chunks:
                key = self._settings.gaps[name], partition
                yield key, Waiting(self._spool.put(chunk.packed()))


class _SessionsFn(_Fn):
    def process(self, group: tuple[tuple[int, int], Iterable[Waiting]]) -> Iterator[Waiting]:
        (gap, partition), given = group
        spool, slots = self._spool, slots_in(partition, self._settings.partitions)
        with (
            self.stopping_run(),
            closing(Sessions(gap, slots, self._settings.store)) as sessions,
            closing(Spill()) as spill,
        ):
            kept = []
            for waiting in given:
                sessions.add(spool.events(waiting).facts)
                kept.append((spool.kept(waiting.ref, spill), waiting.wanted))
            sessions.settle()
            for page, wanted in kept:
                if self.run.stop.requested():
                    return
                yield self._answered(Waiting(spool.again(page, spill), wanted), sessions)

    def _answered(self, waiting: Waiting, sessions: Sessions) -> Waiting:
        events = self._spool.events(waiting)
        if not len(at := indexes_of(events.facts["session"] == NEEDS_SESSION)):
            return waiting
        starts = numbers(sessions.next_starts(len(at))).placed(at, len(events))
        bodies = self._settings.destination.with_sessions(events.table["body"], starts)
        facts = events.copy_of_facts()
        facts["size"] = texts.lengths_of(bodies)
        return Waiting(
            self._spool.put(events.with_facts(facts).with_texts("body", bodies).packed())
        )
