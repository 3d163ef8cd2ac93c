"""The runs in an output folder."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import msgspec

from pipeline.config import run_record
from pipeline.config.run_record import RunRecord
from pipeline.migrations import migrated_run_record
from transforms.core import dead_letters, jsontext
from transforms.core.errors import UsageError
from transforms.core.run_ids import RUN_ID
from transforms.outcomes import summary
from transforms.outcomes.summary import Summary, read_summary
from transforms.runtime import storage


@dataclass(frozen=True)
class StoredRun:
    folder: str
    files: tuple[str, ...]
    """Relative to its folder."""

    @property
    def run_id(self) -> str:
        return storage.name_of(self.folder)

    @property
    def letter_files(self) -> list[str]:
        names = (name for name in self.files if name.startswith(f"{dead_letters.FOLDER}/"))
        return [storage.join(self.folder, name) for name in names if "/." not in name]

    @cached_property
    def record(self) -> RunRecord | None:
        return read_record(self.folder) if run_record.FILE_NAME in self.files else None

    @cached_property
    def summary(self) -> Summary | None:
        """None for a run that was killed, or is still going."""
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
    """Oldest first."""
    prefix, files = storage.join(output, "runs", ""), defaultdict(list)
    for entry in storage.walk(prefix):
        run_id, _, name = entry.path.removeprefix(prefix).partition("/")
        if re.fullmatch(RUN_ID, run_id):
            files[run_id].append(name)
    return [StoredRun(prefix + run_id, tuple(files[run_id])) for run_id in sorted(files)]


def is_output_folder(path: str) -> bool:
    folders = (storage.join(path, name, "") for name in ("ledger", "runs"))
    return any(next(storage.walk(folder), None) for folder in folders)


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
