"""The runs in an output folder, and which of their dead letters are still open.

A letter is closed when its event has a receipt, when a later run made the same letter again, when
a finished replay took it, or when its row is no longer in its input as it was.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import msgspec
import numpy as np
from xxhash import xxh3_64_intdigest

from ampfill.pipeline.config import run_record
from ampfill.pipeline.config.run_record import Replayed, RunRecord
from ampfill.pipeline.migrations import migrated_run_record
from ampfill.transforms.core import dead_letters, jsontext
from ampfill.transforms.core.arrays import Mask, concat_records, grouped
from ampfill.transforms.core.clock import RUN_ID
from ampfill.transforms.core.dead_letters import DeadLetter
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.receipts import RECEIPT, Receipts, only_receipts
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.ledger.folder import ledger_in, receipts_folder
from ampfill.transforms.ledger.history import History, InputRecord
from ampfill.transforms.ledger.inputs import REMOVED
from ampfill.transforms.ledger.receipts.lookup import are_delivered
from ampfill.transforms.read.files.ranges import FileRange, read_range
from ampfill.transforms.read.files.replay import DEAD_LETTER_FILES, letters_in
from ampfill.transforms.read.formats.file_part import parsed
from ampfill.transforms.results import summary
from ampfill.transforms.results.summary import Summary, read_summary
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import StopSignal
from ampfill.transforms.runtime.scratch import MARK_SUFFIX

CORRECTED_FILE = "corrected.json"
"""It identifies the letters of earlier runs whose rows a run found corrected."""


@dataclass(frozen=True)
class StoredRun:
    folder: str
    files: tuple[str, ...]
    """The paths of its files, relative to its folder."""

    @property
    def run_id(self) -> str:
        return storage.name_of(self.folder)

    @property
    def begun_as(self) -> str:
        """The command of a run that has not ended, if it is known."""
        marks = (storage.name_of(name) for name in self.files if name.endswith(MARK_SUFFIX))
        return next(marks, "").removesuffix(MARK_SUFFIX)

    @property
    def letter_files(self) -> list[str]:
        names = (name for name in self.files if name.startswith(f"{dead_letters.FOLDER}/"))
        return [storage.join(self.folder, name) for name in names if "/." not in name]

    @cached_property
    def record(self) -> RunRecord | None:
        return read_record(self.folder) if run_record.FILE_NAME in self.files else None

    @cached_property
    def summary(self) -> Summary | None:
        """The run's summary, or None if it was killed or is still going."""
        if summary.FILE_NAME not in self.files:
            return None
        try:
            return read_summary(self.folder)
        except (OSError, ValueError, msgspec.ValidationError) as error:
            raise UsageError(
                f"Cannot read the summary in {self.folder}: {storage.explain(error)}. Restore it, "
                "or move that folder away."
            ) from None


def run_in(folder: str) -> StoredRun:
    prefix = storage.join(folder, "")
    return StoredRun(folder, tuple(one.path.removeprefix(prefix) for one in storage.walk(prefix)))


def runs_in(output: str) -> list[StoredRun]:
    """List the runs in an output folder, oldest first."""
    prefix, files = storage.join(output, "runs", ""), defaultdict(list)
    for entry in storage.walk(prefix):
        run_id, _, name = entry.path.removeprefix(prefix).partition("/")
        if re.fullmatch(RUN_ID, run_id):
            files[run_id].append(name)
    return [StoredRun(prefix + run_id, tuple(files[run_id])) for run_id in sorted(files)]


def is_output_folder(path: str) -> bool:
    folders = (storage.join(path, name, "") for name in ("ledger", "runs"))
    return any(next(storage.walk(folder), None) for folder in folders)


def stop_unfinished_runs(output: str, why: str) -> int:
    """Stop and count the runs that have not ended. Some may have died."""
    history = History(ledger_in(output)).earlier()
    runs = runs_in(output)
    begun = {*history.unended_run_ids, *(run.run_id for run in runs)}
    ended = {run.run_id for run in runs if summary.FILE_NAME in run.files}
    signals = [StopSignal(storage.join(output, "runs", run_id)) for run_id in begun - ended]
    untold = [signal for signal in signals if signal.cause() is None]
    for signal in untold:
        signal.request(RunStopped(why))
    return len(untold)


def read_record(run_dir: str) -> RunRecord:
    path = storage.join(run_dir, run_record.FILE_NAME)
    try:
        stored = jsontext.loads_object(storage.read(path))
        if stored.get("format_version", 0) > run_record.FORMAT_VERSION:
            raise UsageError(f"{run_dir} was written by a newer ampfill. Upgrade this one.")
        return msgspec.convert(migrated_run_record(stored, run_dir), RunRecord)
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(
            f"{run_dir} is not the folder of a run that ended: it has no {run_record.FILE_NAME}. "
            "Give an output folder, or one under OUTPUT/runs. After a "
            "crash, run the same `send` again instead."
        ) from None
    except (OSError, TypeError, msgspec.ValidationError) as error:
        raise UsageError(f"Cannot read {path}: {storage.explain(error)}.") from None


_LETTER = np.dtype(
    [
        *RECEIPT.descr,
        ("id", "u8"),
        *((name, "u4") for name in ("file", "line", "reason", "input", "source")),
        ("is_unread", "?"),
    ]
)
_PARSED_AT_ONCE = 50_000


@dataclass
class Letters:
    """Dead letters in compact form.

    `table` has a row for each letter, which gives its texts by their indexes in `names`.
    """

    names: dict[str, int] = field(default_factory=dict)
    table: Receipts = field(default_factory=lambda: np.empty(0, _LETTER))
    is_open: Mask = field(default_factory=lambda: np.empty(0, bool))
    was_replayed: Mask = field(default_factory=lambda: np.empty(0, bool))
    """Whether a replay took the letter, and did not give it back."""

    is_outdated: Mask = field(default_factory=lambda: np.empty(0, bool))
    """Which letters hold a row that has been corrected since, or an old state of a profile."""

    def code(self, name: str) -> int:
        return self.names.setdefault(name, len(self.names))

    def having(self, column: str, names: tuple[str, ...] | list[str]) -> Mask:
        return np.isin(self.table[column], [self.code(name) for name in names])

    def selected(self, reasons: tuple[str, ...], inputs: tuple[str, ...]) -> Mask:
        chosen = self.having("reason", reasons) if reasons else np.ones(len(self.table), bool)
        named = [name for name in self.names if name.partition("#")[0] in inputs]
        return chosen & self.having("input", named) if inputs else chosen

    def count_by(self, column: str, chosen: Mask) -> Counter[str]:
        names = list(self.names)
        return Counter({names[k]: len(at) for k, at in grouped(self.table[column][chosen])})


def letters_of(runs: list[StoredRun], ledger: str) -> Letters:
    """Index the dead letters of these runs, which are oldest first, and find the open ones."""
    sending = [run for run in runs if run.record and run.record.command != "check"]
    letters, parts, owners = Letters(), [], []
    for number, run in enumerate(sending):
        for path in run.letter_files:
            rows = _rows_of(path, letters)
            while some := list(islice(rows, _PARSED_AT_ONCE)):
                parts.append(np.array(some, _LETTER))
                owners.append(np.full(len(some), number))
    letters.table = concat_records(parts, _LETTER)
    run_numbers = np.concatenate([np.empty(0, np.int64), *owners])
    ids, kinds = np.unique(letters.table["id"], return_inverse=True)
    last_made, last_taken = np.full(len(ids), -1), np.full(len(ids), -1)
    np.maximum.at(last_made, kinds, run_numbers)
    for number, run in enumerate(sending):
        if taken := _taken_by(run):
            earlier = [at for at, one in enumerate(sending) if one.run_id in taken.runs]
            is_taken = np.isin(run_numbers, earlier) & letters.selected(taken.reasons, taken.inputs)
            last_taken[kinds[is_taken]] = number
    last_corrected = np.full(len(ids), -1)
    for number, run in enumerate(sending):
        if CORRECTED_FILE in run.files:
            corrected = jsontext.loads(storage.read(storage.join(run.folder, CORRECTED_FILE)))
            last_corrected[np.isin(ids, np.array(corrected, np.uint64))] = number
    letters.was_replayed = (last_taken > last_made)[kinds]
    letters.is_open = (run_numbers == last_made[kinds]) & ~letters.was_replayed
    is_corrected = _close_read_again(
        letters, run_numbers, sending, History(ledger).earlier().readings
    )
    # If the last run that made a letter was followed by its correction, so were all earlier ones.
    is_corrected = np.isin(kinds, kinds[is_corrected & (run_numbers == last_made[kinds])])
    letters.is_outdated |= is_corrected | (last_corrected > last_made)[kinds]
    letters.is_open &= ~letters.is_outdated
    with_receipts = np.flatnonzero(letters.is_open & (letters.table["occurrence"] != 0))
    receipts = only_receipts(letters.table.take(with_receipts))
    letters.is_open[with_receipts] = ~are_delivered(receipts_folder(ledger), receipts)
    return letters


def _taken_by(run: StoredRun) -> Replayed | None:
    """The letters that a run took, if it was a replay that finished."""
    has_finished = run.summary and not run.summary.stop_reason
    return run.record.replayed if run.record and has_finished else None


def _close_read_again(
    letters: Letters, run_numbers: Receipts, runs: list[StoredRun], readings: list[InputRecord]
) -> Mask:
    """Close the letters that reading their input again did not give.

    Return those for which the input itself has changed, and still has all of its other rows.
    """
    run_ids = np.array([run.run_id for run in runs], str)
    letters.is_outdated, is_corrected = np.zeros((2, len(letters.table)), bool)
    by_source = dict(grouped(letters.table["source"]))
    for reading in readings:
        places, whole = by_source.get(letters.names.get(reading.path, -1)), reading.whole
        if places is None or whole is None:
            continue
        places = places[letters.table["input"][places] == letters.code(reading.input)]
        places = places[run_ids[run_numbers[places]] < whole.run_id]
        made_in, is_unread = run_ids[run_numbers[places]], letters.table["is_unread"][places]
        is_same_file = bool(reading.version) & (made_in >= (reading.first_run_id or whole.run_id))
        if reading.finished:
            letters.is_open[places[is_same_file | is_unread]] = False
            letters.is_outdated[places] |= reading.is_profiles
        # Another export at the same path holds other rows, and these may be nowhere else.
        is_gone = (made_in >= whole.since) | (reading.version == REMOVED)
        is_corrected[places] |= is_gone & ~is_same_file & ~is_unread
    return is_corrected


def _rows_of(path: str, letters: Letters) -> Iterator[tuple[object, ...]]:
    code, file = letters.code, letters.code(path)
    for line, letter in numbered_letters(path):
        origin = letter.origin
        receipt = np.frombuffer(letter.receipt or bytes(RECEIPT.itemsize), RECEIPT)[0].item()
        texts = (letter.reason, origin.input, origin.file)
        yield (*receipt, id_of(letter), file, line, *map(code, texts), letter.stage == "read")


def numbered_letters(path: str) -> Iterator[tuple[int, DeadLetter]]:
    for item in parsed(read_range(FileRange(path, 0, 0), DEAD_LETTER_FILES)):
        if isinstance(item, RowSet):
            yield from zip(item.positions.tolist(), letters_in(item), strict=True)
        elif isinstance(item, DeadLetter):
            yield item.position or 0, item


def id_of(letter: DeadLetter) -> int:
    """Identify a letter's row or event, whichever run or overlapping export it came from."""
    name = letter.origin.input.partition("#")[0]
    content = letter.row if letter.event is None else letter.event
    if letter.receipt:
        content = letter.receipt.hex()
    elif not isinstance(content, dict):
        content = [dead_letters.place_of(letter.origin, letter.position), repr(content)]
    return xxh3_64_intdigest(jsontext.dumps([name, content]))
