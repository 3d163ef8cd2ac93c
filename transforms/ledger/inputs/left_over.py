"""Which of a run's files an earlier run had begun, for the screen on any worker.

Had that run finished, a changed row in a newer file would be held. So it is held now too.
"""

import uuid

import msgspec

from transforms.ledger.inputs.history import InputRecord
from transforms.runtime import storage

FirstRuns = dict[str, dict[str, str]]
"""By input and then by path, the first run that read this version of a file."""


def note_first_runs(scratch: str, planned: list[InputRecord]) -> None:
    if len({reading.first_run_id for reading in planned}) > 1:
        runs = {planned[0].input: {reading.path: reading.first_run_id for reading in planned}}
        storage.write(storage.join(_folder(scratch), uuid.uuid4().hex), msgspec.json.encode(runs))


def first_runs(scratch: str) -> FirstRuns:
    """It leaves out an input whose files are all as old as each other."""
    found: FirstRuns = {}
    for entry in storage.files_in(_folder(scratch)):
        found |= msgspec.json.decode(storage.read(entry.path), type=FirstRuns)
    return found


def _folder(scratch: str) -> str:
    return storage.join(scratch, "first_runs")
