"""The ledger, as one input sees it."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from transforms.core.errors import UsageError
from transforms.core.tally import Tally
from transforms.ledger.faults import storage_errors
from transforms.ledger.inputs.guard import conflicts
from transforms.ledger.inputs.history import InputRecord
from transforms.ledger.inputs.left_over import note_first_runs
from transforms.ledger.inputs.terms import Terms
from transforms.ledger.ledger import Ledger
from transforms.runtime import storage
from transforms.runtime.roles import KeyLoader, Position
from transforms.runtime.storage.bucket import Entry


class _ByPath(defaultdict[str, list[InputRecord]]):
    def __init__(self, records: list[InputRecord]) -> None:
        super().__init__(list)
        for record in records:
            self[record.path].append(record)


@dataclass(frozen=True)
class InputLedger:
    """What the ledger knows of one of a run's inputs."""

    ledger: Ledger
    name: str

    @property
    def _spec(self) -> Terms:
        return self.ledger.inputs[self.name]

    def open(self, entries: list[Entry], tally: Tally) -> list[Entry]:
        """Return the entries that need reading, or raise if the run may not send them."""
        ledger, spec = self.ledger, self._spec
        earlier, has_receipts = ledger.claim()
        if ledger.is_replay:
            return entries
        by_path = _ByPath(earlier)
        # `check` reads everything, to say how much of it was sent before.
        may_skip = has_receipts and ledger.sends and not ledger.resend
        wanted, planned = [], []
        for entry in entries:
            before = by_path[storage.as_text(entry.path)]
            if not (may_skip and spec.is_finished(entry, before)):
                wanted.append(entry)
                planned.append(spec.reading_of(entry, ledger.run_id, before))
        tally.files_finished_before += len(entries) - len(wanted)
        changed = self._guard(planned, earlier)
        if ledger.sends:
            self._start(planned, spec.removals(entries, earlier, ledger.run_id))
        with storage_errors(ledger.run.folder, "write beside"):
            note_first_runs(ledger.run.scratch, planned)
        if changed:
            tally.warn("mapping_changed", changed[0], len(changed))
        return wanted

    def guard(self, entries: list[Entry]) -> None:
        """Refuse at launch what `open` would refuse later. This changes nothing."""
        ledger = self.ledger
        with storage_errors(ledger.folder, "read"):
            earlier = ledger.history.earlier().readings
            if ledger.key_source and not ledger.is_new():
                key = None if ledger.adopt_key else _key_if_reachable(ledger.key_source)
                ledger.ownership.check(key)
        self._guard([self._spec.reading_of(one, ledger.run_id, []) for one in entries], earlier)

    def cursor(self, path: str) -> Position | None:
        with storage_errors(self.ledger.folder, "read"):
            if self.ledger.resend or self.ledger.is_new():
                return None
            return self._spec.cursor_in(self._earlier_by_path()[path])

    def earlier_columns(self) -> tuple[str, ...]:
        """The columns that a table of profiles had when it was last read."""
        spec = self._spec
        with storage_errors(self.ledger.folder, "read"):
            records = [] if spec.rules else self.ledger.history.earlier().readings
        ours = [r for r in records if (r.input, r.mapping_file) == (self.name, spec.mapping_file)]
        if not (self.name or spec.mapping_file):  # Only its place then tells tables apart.
            ours = [record for record in ours if record.patterns == spec.patterns]
        return next((record.columns for record in reversed(ours) if record.columns), ())

    def send_would_skip(self, path: str) -> bool:
        """Whether `check` is reading a finished file, which `send` would not read."""
        if self.ledger.sends or self.ledger.resend:
            return False
        before = self.ledger.run.shared(_ByPath, self._earlier_by_path).get(path, [])
        if not any(record.finished for record in before):
            return False
        entries: Iterable[Entry] = (entry for entry in storage.walk(path) if entry.path == path)
        if before[-1].table:  # Its data files never change.
            entries = [Entry(path, 0, before[-1].version)]
        return any(self._spec.is_finished(entry, before) for entry in entries)

    def _earlier_by_path(self) -> _ByPath:
        return _ByPath(self.ledger.history.earlier().readings)

    def _start(self, planned: list[InputRecord], removed: list[InputRecord]) -> None:
        """Store the plan and look again, so that one of two runs that start together sees both."""
        history = self.ledger.history
        with storage_errors(self.ledger.folder, "write to", UsageError):
            plans = history.start(planned + removed)
            try:
                self._guard(planned, history.earlier().readings if plans else [])
            except UsageError:
                storage.delete(*plans)
                raise

    def _guard(self, planned: list[InputRecord], earlier: list[InputRecord]) -> list[str]:
        """Name what was sent under other rules, or raise UsageError if that is not allowed."""
        found = [] if self.ledger.resend else conflicts(self._spec, planned, earlier)
        if found and not self._spec.allow_mapping_change:
            raise UsageError(found[0].message())
        return [conflict.source for conflict in found]


def _key_if_reachable(source: KeyLoader) -> str | None:
    """Load the key if possible. A launcher need not have the access that workers have."""
    with suppress(UsageError):
        return source.load().value
    return None
