"""Erasing people from all that runs have left in an output folder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from pipeline.erasure.lines import LineEraser
from pipeline.erasure.summaries import erase_from_summary
from pipeline.stored.runs import StoredRun, runs_in
from transforms.core.errors import RunStopped
from transforms.core.suppressed import Suppressed
from transforms.events.mapping.loading import id_templates_of
from transforms.ledger.faults import ledger_in
from transforms.ledger.inputs.history import History
from transforms.outcomes.summary import FILE_NAME as SUMMARY_NAME
from transforms.runtime import storage
from transforms.runtime.stop import StopSignal

_LIST_CHANGED = "The list of suppressed ids changed while this run was going."


@dataclass
class Erasure:
    letters: int = 0
    events: int = 0
    mentions: int = 0
    summaries: int = 0


def stop_unfinished_runs(output: str) -> int:
    """They have read the list as it was. Gives how many were told, of which some may be dead."""
    history = History(ledger_in(output)).earlier()
    runs = runs_in(output)
    begun = {*history.unended_run_ids, *(run.run_id for run in runs)}
    ended = {run.run_id for run in runs if SUMMARY_NAME in run.files}
    signals = [StopSignal(storage.join(output, "runs", run_id)) for run_id in begun - ended]
    untold = [signal for signal in signals if signal.cause() is None]
    for signal in untold:
        signal.request(RunStopped(_LIST_CHANGED))
    return len(untold)


def erase(output: str, suppressed: Suppressed) -> Erasure:
    """Safe to run again after failing half way."""
    runs, total = runs_in(output), Erasure()
    for run in runs:
        eraser = LineEraser(suppressed, _id_templates_by_input(run, runs))
        # With those that a run which was cut off has left hidden.
        paths = [storage.join(run.folder, name) for name in run.files if name.endswith(".jsonl")]
        found = {path: erased for path in paths if (erased := eraser.look(path))}
        places = set[str]().union(*(erased.places for erased in found.values()))
        total.summaries += erase_from_summary(run, suppressed, places)
        for path, erased in found.items():
            eraser.rewrite(path)
            total.letters += erased.letters
            total.events += erased.events
            total.mentions += erased.mentions
    return total


def _id_templates_by_input(
    run: StoredRun, runs: list[StoredRun]
) -> Callable[[str], frozenset[str]]:
    """A run that was killed left no record of its mappings, so the others' stand in."""

    @cache
    def id_templates(name: str) -> frozenset[str]:
        records = [run.record] if run.record else filter(None, (one.record for one in runs))
        mappings = {record.settings_of(name).mapping for record in records}
        return frozenset().union(*map(id_templates_of, mappings))

    return id_templates
