"""What earlier runs have left that bears on an event, as the screen asks for it."""

from functools import cached_property

import numpy as np

from transforms.core.arrays import Flags, among
from transforms.core.receipt import IdKind, Receipts, kinds_of, occurrences_of
from transforms.core.records import Origin
from transforms.ledger.inputs.left_over import FirstRuns, first_runs
from transforms.ledger.ledger import Ledger
from transforms.ledger.receipts.in_flight import notes_of


class Past:
    """One for each process. Each part is read when it is first needed."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    @cached_property
    def _first_runs(self) -> dict[str, dict[str, int]]:
        runs: FirstRuns = first_runs(self._ledger.run.scratch)
        ages = {name: sorted(set(by_path.values())) for name, by_path in runs.items()}
        return {
            name: {path: ages[name].index(run) for path, run in by_path.items()}
            for name, by_path in runs.items()
        }

    @cached_property
    def notes(self) -> Receipts:
        """Of the events that were in flight."""
        return self._ledger.notes_in_flight()

    @cached_property
    def _noted(self) -> tuple[Receipts, Receipts, Receipts]:
        lows, is_derived = self.notes["low"], kinds_of(self.notes) == IdKind.CONTENT
        both = lows ^ self.notes["occurrence"]
        return np.sort(lows + 0), np.sort(both), np.sort(occurrences_of(self.notes)[is_derived])

    def generation_of(self, origin: Origin) -> int:
        """0 for the files of its input that have waited longest to be finished."""
        return self._first_runs.get(origin.input, {}).get(origin.file, 0)

    def were_in_flight(self, seen: Receipts) -> Flags:
        """As they are now."""
        notes = notes_of(seen)
        return among(notes["low"] ^ notes["occurrence"], self._noted[1])

    def resemble_one_in_flight(self, seen: Receipts) -> Flags:
        """By their id, or by their occurrence."""
        if not len(self.notes):
            return np.zeros(len(seen), bool)
        lows, _, occurrences = self._noted
        return among(seen["low"], lows) | among(occurrences_of(seen), occurrences)
