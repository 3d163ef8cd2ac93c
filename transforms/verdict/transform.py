"""The stages around the verdict: surveying the events that wait, judging, and releasing them."""

import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np

from ampfill.transforms.core.arrays import Indexes, indexes_of
from ampfill.transforms.core.doubts import MEANINGS, NAME, why_held
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.events import Events, Hint, count_by_day
from ampfill.transforms.core.receipts import Receipts, are_profiles
from ampfill.transforms.core.search import found_among
from ampfill.transforms.core.tally import Names, Tally
from ampfill.transforms.runtime.context import RunContext
from ampfill.transforms.runtime.pairs import GatherPairsFn, TakePairsFn
from ampfill.transforms.runtime.protocols import RunOpener
from ampfill.transforms.runtime.spool import Spool, SpoolRef, Waiting
from ampfill.transforms.runtime.stage import (
    Outputs,
    StageFn,
    StageTransform,
    as_dead_letters,
    as_step,
    outputs_of,
    run_stage,
)
from ampfill.transforms.verdict.judge import MANY_UPDATES, Ruling, Verdict, judge
from ampfill.transforms.verdict.questions import VerdictSettings
from ampfill.transforms.verdict.survey import (
    Groups,
    UpdateCounts,
    links_among,
    roles_in,
    without_roles,
)

_TO_SORT = "to_sort"
_ASKS_FIRST = "It goes once the run's questions are answered. `ampfill check` shows them."


class Surveyed(NamedTuple):
    links: beam.PCollection
    """References to the spooled pairs of devices and users that `Groups` is made of."""
    tallies: beam.PCollection


class Survey(StageTransform):
    """Counts what the verdict must know of the events that would be sent."""

    def __init__(self, spool: Spool, partitions: int) -> None:
        super().__init__()
        self._spool = spool
        self._partitions = partitions

    def expand(self, waiting: beam.PCollection) -> Surveyed:
        counted = run_stage(waiting, "Count", _CountFn(self._spool, self._partitions))
        link = _LinkFn(self._spool, self._partitions)
        linked = run_stage(counted.main | beam.GroupByKey(), "LinkDevices", link)
        return Surveyed(linked.main, (counted.tallies, linked.tallies) | beam.Flatten())


class _CountFn(GatherPairsFn):
    """Counts the waiting events, and outputs their pairs of devices and users by partition."""

    def begin(self) -> None:
        super().begin()
        self._updates = UpdateCounts()

    def process(self, waiting: Waiting) -> Iterator[Any]:
        events, tally = self.spool.events(waiting), self.tally
        name, undoubted = events.input_name(), len(events)
        for found, at in events.by_doubts():
            for block, _, key in (one.subject.partition(".") for one in found if one.kind == NAME):
                tally.waiting_names.setdefault(block, Names()).note([key])
            if doubts := tuple(one for one in found if one.kind != NAME):
                tally.waiting[name, doubts] += len(at)
                undoubted -= len(at)
            for doubt in set(doubts) - tally.doubt_examples.keys():
                tally.doubt_examples[doubt] = events.place(at[0])
        tally.waiting[name, ()] += undoubted
        if are_profiles(events.facts).all():
            return
        tally.profile_changes += int(np.sum(events.facts["hints"] & Hint.CHANGES_PROFILE > 0))
        self._updates.add(events, tally)
        tally.waiting_days.update(count_by_day(events.facts, events.origins))
        yield from self.gather(events.facts)
        yield from self.gather(roles_in(events.facts))


class _LinkFn(TakePairsFn):
    def take(self, pairs: Receipts) -> Iterator[SpoolRef]:
        pairs, in_both_roles = without_roles(pairs)
        self.tally.ids_in_both_roles += in_both_roles
        links, shared = links_among(pairs)
        self.tally.shared_devices += shared
        if len(links):
            yield self.spool.put(links.tobytes())


class Judge(StageTransform):
    """Turns the first phase's total into the verdict. Its own tallies include that total."""

    def __init__(self, run: RunContext, settings: VerdictSettings, ledger: RunOpener) -> None:
        super().__init__()
        self._fn = _JudgeFn(run, settings, ledger)

    def expand(self, total: beam.PCollection) -> Outputs:
        return run_stage(total, "Judge", self._fn)


class _JudgeFn(StageFn):
    def __init__(self, run: RunContext, settings: VerdictSettings, ledger: RunOpener) -> None:
        super().__init__(run)
        self._settings = settings
        self._ledger = ledger

    def process(self, total: Tally) -> Iterator[Verdict]:
        tally, stop, verdict = self.tally.merge(total), self.run.stop, Verdict()
        with self.stopping_run():
            if not (stop.cause() or tally.stop_cause):
                verdict = judge(tally, self._settings, has_sent=not self._ledger.is_new())
            if verdict.sends:
                self._ledger.begin_sending(tally, has_events=bool(verdict.events))
        if verdict.questions:
            tally.questions = verdict.questions
            stop.request(UsageError(_unanswered(verdict)))
        tally.is_released = verdict.sends = verdict.sends and not stop.known_cause
        if verdict.sends:
            progress = self.run.progress
            progress.events_to_send, progress.sending_since = verdict.events, time.monotonic()
        yield verdict


def _unanswered(verdict: Verdict) -> str:
    kinds = ", ".join(question.kind for question in verdict.questions)
    if verdict.questions[1:]:
        return f"Nothing was sent, as {len(verdict.questions)} questions need answers: {kinds}."
    return f"Nothing was sent, as a question needs an answer: {kinds}."


class Released(NamedTuple):
    outputs: Outputs
    """The stage's outputs. The main one has the events if they may go in any order."""
    to_sort: beam.PCollection
    """The events, each with its group, if they must be sorted."""


class Release(StageTransform):
    """The barrier between the phases. No event passes before the verdict, or after a bad one."""

    def __init__(self, spool: Spool, verdict: beam.PCollection, links: beam.PCollection) -> None:
        super().__init__()
        self._spool = spool
        self._sides = beam.pvalue.AsSingleton(verdict), beam.pvalue.AsIter(links)

    def expand(self, waiting: beam.PCollection) -> Released:
        step = waiting | "Release" >> as_step(_ReleaseFn(self._spool), self._sides, [_TO_SORT])
        step.main.element_type = step[_TO_SORT].element_type = Events
        return Released(outputs_of(step), step[_TO_SORT])


class _ReleaseFn(StageFn):
    def __init__(self, spool: Spool) -> None:
        super().__init__(spool.run)
        self._spool = spool

    def process(
        self, waiting: Waiting, verdict: Verdict, links: Iterable[SpoolRef]
    ) -> Iterator[Any]:
        # A run with questions still shows what it would hold.
        if not verdict.questions and (not verdict.sends or self.run.stop.requested()):
            return
        events = self._spool.events(waiting)
        if verdict.held_users:
            events = events.with_doubts({MANY_UPDATES: _updates_of(verdict.held_users, events)})
        goes = np.ones(len(events), bool)
        for rulings, at in _ruled(events, verdict):
            goes[at] = False
            yield from self._set_aside(events.at(at), rulings)
        kinds = ", ".join(question.kind for question in verdict.questions)
        self.tally.found += found_among(events, goes, "yet_to_go", kinds, _ASKS_FIRST * bool(kinds))
        if not (verdict.sends and goes.any()):
            return
        events = events.only(goes).without_doubts()
        if verdict.sorts_by == "user":
            groups = self.run.shared(Groups, lambda: Groups(map(self._spool.read, links)))
            facts = events.copy_of_facts()
            facts["group"] = groups.of(facts)
            events = events.with_facts(facts)
        yield beam.TaggedOutput(_TO_SORT, events) if verdict.sorts_by else events

    def _set_aside(self, events: Events, rulings: list[Ruling]) -> Iterator[Any]:
        """Merge or hold events, as the first of the `rulings` says."""
        action, doubt = rulings[0]
        if action == "merge":
            self.tally.note_merged(events.input_name(), doubt.kind, events.place(0), len(events))
            self.tally.found += found_among(
                events, True, "filtered", doubt.kind, MEANINGS[doubt.kind]
            )
            return
        message = why_held(doubt.kind, doubt.subject)
        self.tally.found += found_among(events, True, "held", doubt.kind, message)
        letters = events.letters(doubt.kind, message)
        for letter in letters:
            letter.doubts = tuple(ruling.doubt for ruling in rulings)
        yield from as_dead_letters(letters)


def _ruled(events: Events, verdict: Verdict) -> Iterator[tuple[list[Ruling], Indexes]]:
    """Yield the indexes of events that are merged or held, with the rulings on their doubts."""
    name = events.input_name()
    known = verdict.rulings | {(name, MANY_UPDATES): Ruling("hold", MANY_UPDATES)}
    for doubts, at in events.by_doubts() if verdict.rulings or verdict.held_users else ():
        rulings = [known[name, doubt] for doubt in doubts if (name, doubt) in known]
        rulings.sort(key=lambda ruling: ("merge", "hold", "ask").index(ruling.action))
        if rulings and rulings[0].action != "ask":
            yield rulings, at


def _updates_of(users: frozenset[str], events: Events) -> Indexes:
    is_anonymous = events.facts["user"] == 0
    is_theirs = events.are_among("user", users) | is_anonymous & events.are_among("key", users)
    return indexes_of(is_theirs & (events.facts["hints"] & Hint.SETS_USER_PROPERTIES > 0))
