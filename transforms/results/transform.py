"""The last stages, which write dead letters, the events of `check`, and the summary.

An output file appears once, however often its bundle is tried. A bundle writes under a hidden
folder and names its file in its tally. Only the tallies of successful bundles reach the end of the
graph, where their files are moved into place.
"""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any, BinaryIO, NamedTuple, Protocol

import apache_beam as beam
import msgspec

from ampfill.transforms.core import dead_letters
from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.search import Sought, held
from ampfill.transforms.core.tally import EXAMPLES_PER_REASON, Tally, total_of
from ampfill.transforms.results.summarising import Profiler, RunFacts, summarise
from ampfill.transforms.results.summary import Summary, write_summary
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import Cause, RunContext, StopSignal
from ampfill.transforms.runtime.protocols import RunCloser
from ampfill.transforms.runtime.scratch import clear_after_killed_runs
from ampfill.transforms.runtime.spool import Spool
from ampfill.transforms.runtime.stage import BatchFn, Outputs, StageFn, count_metric, run_stage


class StagedFile:
    def __init__(self, run: RunContext, folder: str) -> None:
        self._folder = folder
        self._path = storage.join(run.scratch, f"{uuid.uuid4().hex}.jsonl")
        self._file: BinaryIO | None = None

    def write(self, data: bytes) -> None:
        try:
            if self._file is None:
                self._file = storage.create(self._path, "application/x-ndjson")
            self._file.write(data)
        except Exception as error:  # The GCS client's errors share no base class with OSError.
            raise self._unwritable(error) from None

    def close(self, tally: Tally, stop: StopSignal) -> None:
        if self._file is None:
            return
        try:
            storage.close_durably(self._file, self._path)
        except Exception as error:
            stop.request(self._unwritable(error))
        else:
            tally.staged_files.add((self._folder, self._path))

    def _unwritable(self, error: Exception) -> RunStopped:
        return RunStopped(f"Cannot write {self._path}: {storage.explain(error)}.")


def publish(run: RunContext, tally: Tally) -> None:
    """Move a run's staged files into place. It is safe to call again after failing half way."""
    run_dir, staging = run.folder, run.scratch
    present = {entry.path for entry in storage.files_in(staging)}
    moves = {
        path: storage.join(run_dir, folder, f"part-{number:05d}.jsonl")
        for folder, files in groupby(sorted(tally.staged_files), itemgetter(0))
        for number, (_, path) in enumerate(files)
    }
    for path, target in moves.items():
        if path not in present and not storage.exists(target):
            raise RunStopped(f"{path} has vanished, and the run's results with it.")
    moves = {path: target for path, target in moves.items() if path in present}
    storage.move(list(moves), list(moves.values()))
    with contextlib.suppress(OSError):
        for leftover in present - moves.keys() if storage.is_remote(staging) else [staging]:
            storage.delete(leftover)


EVENTS_FOLDER = "events"

LetterFilter = Callable[[list[DeadLetter]], list[DeadLetter]]


class Attachments(Protocol):
    def files(self, summary: Summary) -> Mapping[str, tuple[bytes, str]]:
        """Return more files for the run's folder: the content and MIME type of each, by name."""

    def announce(self, summary: Summary) -> None:
        """Tell others how the run has ended. A step that is tried again may call this again."""


class StageOutputs(NamedTuple):
    label: str
    outputs: Outputs
    input: str | None = None
    """The name of the input that the stage works on, if it works on only one."""
    keep: LetterFilter = list
    """Picks the stage's letters that may be stored. The others count as filtered."""


class RecordFn(BatchFn):
    """Takes the place of delivery in `check`: writes each event and profiles it."""

    label = "Record"

    def begin(self) -> None:
        self._file = StagedFile(self.run, EVENTS_FOLDER)
        self._profiler = Profiler()

    def take(self, partition: int, events: Events) -> Iterable[Any]:
        self._file.write(b"".join([*events.bodies(b"\n"), b"\n"]))
        self._profiler.add(events)
        self.tally.note_delivered(events.count_by_input())
        self.run.progress.delivered += len(events)
        yield events.as_delivered()

    def end(self) -> Iterable[Any]:
        self._file.close(self.tally, self.run.stop)
        self._profiler.add_to(self.tally)
        return ()


class AddUp(beam.PTransform):
    """Writes these stages' dead letters, and gives the one total of their tallies and others."""

    def __init__(
        self,
        run: RunContext,
        stages: Sequence[StageOutputs],
        *others: beam.PCollection,
        sought: str | None = None,
    ) -> None:
        """With `sought`, the letters are searched for that value, and none is written."""
        super().__init__()
        self._letter_fn = _WriteLettersFn if sought is None else partial(_SearchLettersFn, sought)
        self._run = run
        self._stages = stages
        self._others = others

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        # Each stage has its own writer: the local runner would hold a Flatten's input in memory.
        written = [
            run_stage(
                outputs.dead_letters, f"Write{label}Letters", self._letter_fn(self._run, name, keep)
            )
            for label, outputs, name, keep in self._stages
        ]
        tallies = [*self._others, *(outputs.tallies for outputs in written)] + [
            outputs.tallies
            if name is None
            else outputs.tallies | f"Name{label}Tallies" >> beam.Map(Tally.of_input, name)
            for label, outputs, name, _ in self._stages
        ]
        return tallies | beam.Flatten() | beam.CombineGlobally(total_of).without_defaults()


class _LetterFn(StageFn):
    def __init__(self, run: RunContext, input_name: str | None, keep: LetterFilter) -> None:
        super().__init__(run)
        self._input_name = input_name
        self._keep = keep

    def name_inputs(self, letters: list[DeadLetter]) -> None:
        for letter in letters if self._input_name is not None else ():
            letter.origin = msgspec.structs.replace(letter.origin, input=self._input_name)


class _SearchLettersFn(_LetterFn):
    """Looks into what could not be parsed. Other letters were searched while they were rows."""

    def __init__(self, sought: str, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sought = Sought(sought)

    def process(self, given: list[DeadLetter]) -> None:
        self.name_inputs(unread := [letter for letter in given if letter.stage == "read"])
        self.tally.unsearched += sum(letter.row is None for letter in unread)
        holding = [letter for letter in unread if self._sought.is_in(letter.row)]
        # A letter loses its text if that names a suppressed id.
        self.tally.found += (held(letter) for letter in self._keep(holding) if letter.row)


class _WriteLettersFn(_LetterFn):
    def begin(self) -> None:
        self._file = StagedFile(self.run, dead_letters.FOLDER)

    def process(self, given: list[DeadLetter]) -> None:
        self.name_inputs(given)
        try:
            if letters := self._keep(given):
                self._file.write(b"".join(map(dead_letters.to_line, letters)))
        except RunStopped as error:
            self.run.stop.request(error)
            return
        tally = self.tally
        if left_out := len(given) - len(letters):
            tally.note_filtered(given[0].origin.input, left_out)
            tally.suppressed += left_out
        tally.dead_letters += len(letters)
        self.run.progress.dead_letters += len(letters)
        count_metric("dead_letters", len(letters))
        for letter in letters:
            tally.reasons[letter.reason] += 1
            tally.by_input[letter.origin.input, "dead_letters"] += 1
            if letter.stage == "deliver":
                tally.by_file[letter.origin.file, "good"] -= 1
            if letter.reason == "invalid_encoding":
                tally.files_with_undecoded_rows.add(letter.origin.file)
            if letter.retryable:
                tally.retryable_dead_letters += 1
                tally.files_to_retry.add(letter.origin.file)
            examples = tally.reason_examples.setdefault(letter.reason, [])
            if len(examples) < EXAMPLES_PER_REASON:
                examples.append(
                    (dead_letters.place_of(letter.origin, letter.position), letter.message)
                )

    def end(self) -> Iterable[Any]:
        self._file.close(self.tally, self.run.stop)
        return ()


class ConcludeFn(beam.DoFn):
    """Writes the run's results from its whole tally, and gives the run's folder."""

    def __init__(
        self, spool: Spool, facts: RunFacts, ledger: RunCloser, attachments: Attachments
    ) -> None:
        self._facts = facts
        self._spool = spool
        self._run = spool.run
        self._ledger = ledger
        self._attachments = attachments

    def process(self, tally: Tally) -> Iterator[str]:
        self._spool.close()
        cause = self._run.stop.cause()
        # A job that is restarted after a stop has not seen what the first attempt did.
        reason = cause.message if cause else None
        if not (cause and self._run.has_ended):
            self._attachments.announce(summary := self._finish(tally))
            reason = summary.stop_reason
        if reason and self._facts.fails_job:
            raise RunStopped(reason)
        yield self._run.folder

    def _finish(self, tally: Tally) -> Summary:
        publish(self._run, tally)
        summary = self._write_results(tally)
        # Last of all: once a file is recorded as finished, no run makes its dead letters again.
        try:
            self._ledger.close(tally, summary.stop_reason is None)
        except RunStopped as error:
            self._run.stop.request(error)
            return self._write_results(tally)
        with contextlib.suppress(OSError):  # The next run tries again.
            clear_after_killed_runs(self._run)
        return summary

    def _write_results(self, tally: Tally) -> Summary:
        run_dir = self._run.folder
        cause = self._run.stop.cause() or (Cause(*tally.stop_cause) if tally.stop_cause else None)
        summary = summarise(tally, self._facts, cause, int(time.time() * 1000))
        for name, (content, mime_type) in self._attachments.files(summary).items():
            storage.write(storage.join(run_dir, name), content, mime_type)
        write_summary(run_dir, summary)
        return summary
