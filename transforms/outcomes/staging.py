"""Output files that appear once, however often their bundle is tried.

A bundle writes under a hidden folder and names its file in its tally. Only the tallies of
successful bundles reach the end of the graph, where their files are moved into place.
"""

import contextlib
import uuid
from itertools import groupby
from operator import itemgetter
from typing import BinaryIO

from transforms.core.errors import RunStopped
from transforms.core.tally import Tally
from transforms.runtime import storage
from transforms.runtime.context import RunContext
from transforms.runtime.stop import StopSignal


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
    """Safe to run again after failing half way."""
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
