"""The files of Amplitude's S3 or GCS export, in their bucket or copied to a folder."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from pipeline.verification.export import Fault, Part, Scan
from transforms.core.errors import UsageError
from transforms.core.names import listed
from transforms.core.upload_hours import hour_in
from transforms.runtime import storage
from transforms.runtime.storage import Entry

_NAME = re.compile(r"(?:^|/)\.?(\d+)_(\d{4}-\d\d-\d\d)_(\d\d?)(?!\d)([^/]*(?:/_?complete)?)$", re.I)
_OF_EVENTS = re.compile(r"(?:#|%23)(\d+)\.json(?:\.gz)?")
_OF_A_MARKER = re.compile(r"(?:#\d*)?[_./-]*complete(?:\.\w+)*", re.IGNORECASE)
_BESIDE_A_FILE = (".crc", ".md5", ".sha256", "complete")
_IF_COMPLETE = "If Amplitude has finished, and every file is here, pass --export_complete."
_NO_FILE = Fault(
    "--export has no file for this hour, named like 187520_2025-03-01_9#1.json.gz. Run a manual "
    "export of its date in Amplitude, or wait for the one that is running.",
    may_be_empty=True,
)
_NO_MARKER = Fault(
    f"No `complete` marker says that these are all of the hour's files. {_IF_COMPLETE}"
)
_GAP = Fault(f"The numbers of the hour's files have a gap. {_IF_COMPLETE}")
_BEING_COPIED = Fault("One of the hour's files has another ending, as if it is still being copied.")


@dataclass
class _Hour:
    files: dict[int, Entry] = field(default_factory=dict)
    """By their numbers."""
    has_marker: bool = False
    has_unfinished: bool = False


class ExportFiles:
    is_the_ledgers = False

    def __init__(self, path: str, is_complete: bool) -> None:
        """`is_complete` is the user's word, as a GCS export has no markers."""
        self._is_complete = is_complete
        by_project = _listed_in(path)
        if len(by_project) > 1:
            raise UsageError(
                f"--export {path} has the files of several projects: {listed(sorted(by_project))}. "
                "Give the folder of the one that this ledger has sent to."
            )
        project = min(by_project, default="")
        self._hours = by_project.get(project, {})
        self.name = f"{project} in {storage.as_text(path).rstrip('/')}"

    def edition(self, hour: int) -> str:
        files = sorted(self._hours.get(hour, _Hour()).files.items())
        return repr([self._fault_of(hour), [(number, entry.size) for number, entry in files]])

    def read(self, hours: list[int], scan: Scan) -> Iterator[tuple[int, Fault | None]]:
        parts = [
            Part(hour, storage.name_of(one.path), one.size, partial(storage.open_raw, one.path))
            for hour in hours
            for one in self._hours.get(hour, _Hour()).files.values()
        ]
        # Here it is the marker that tells an empty hour from one that is not ready.
        faults = {hour: fault for hour, fault in scan(parts).items() if not fault.may_be_empty}
        return ((hour, faults.get(hour) or self._fault_of(hour)) for hour in hours)

    def _fault_of(self, number: int) -> Fault | None:
        hour = self._hours.get(number, _Hour())
        if hour.has_unfinished:
            return _BEING_COPIED
        if not hour.files:
            return None if hour.has_marker else _NO_FILE
        if self._is_complete:
            return None
        if not hour.has_marker:
            return _NO_MARKER
        return _GAP if max(hour.files) - min(hour.files) >= len(hour.files) else None


def _listed_in(path: str) -> dict[str, dict[int, _Hour]]:
    """By project. The files of merged ids have no `#`, and are passed over."""
    if not (storage.is_remote(path) or storage.exists(path)):
        raise UsageError(f"--export {path} does not exist. Give the folder of Amplitude's files.")
    found: dict[str, dict[int, _Hour]] = defaultdict(lambda: defaultdict(_Hour))
    try:
        entries = list(storage.walk(storage.join(path, "") if storage.is_remote(path) else path))
    except OSError as error:
        raise UsageError(f"Cannot list --export {path}: {storage.explain(error)}.") from None
    for entry in entries:
        with contextlib.suppress(ValueError):  # No such date.
            if name := _NAME.search(entry.path):
                project, hour, rest = name[1], hour_in(f"{name[2]}T{name[3]}"), name[4]
                if events := _OF_EVENTS.fullmatch(rest):
                    found[project][hour].files[int(events[1])] = entry
                elif _OF_A_MARKER.fullmatch(rest):
                    found[project][hour].has_marker = True
                elif _OF_EVENTS.match(rest) and not rest.endswith(_BESIDE_A_FILE):
                    found[project][hour].has_unfinished = True
    return {project: dict(hours) for project, hours in found.items()}
