"""Amplitude's export, from its Export API or from the files of its S3 or GCS export.

The API is asked for one hour at a time, so that each hour has an answer of its own.
"""

import contextlib
import re
import tempfile
import time
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from typing import IO, NamedTuple, Protocol

import requests

from ampfill.transforms.core.clock import hour_in, start_of
from ampfill.transforms.core.errors import RunStopped, UsageError
from ampfill.transforms.core.names import listed
from ampfill.transforms.deliver.http import new_session, root_cause
from ampfill.transforms.destinations.destination import Secret
from ampfill.transforms.read.streams.archives import check_index
from ampfill.transforms.read.streams.stream import Damaged
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.storage import Entry


class ExportFile(NamedTuple):
    """One file of JSON lines, which may be gzipped."""

    hour: int
    name: str
    size: int
    open: Callable[[], AbstractContextManager[IO[bytes]]]


class Fault(NamedTuple):
    """Why an hour was not read whole."""

    cause: str
    may_be_empty: bool = False
    """Whether there was nothing to read, as in an hour with no events."""


Faults = dict[int, Fault]
Scan = Callable[[list[ExportFile]], Faults]
"""A function that reads files, and returns the hours of those that were broken or empty."""


class Export(Protocol):
    name: str
    """The export's name, under which findings are kept, as another export may be filtered."""
    is_the_ledgers: bool
    """Whether the export is known to be of the project that the ledger has sent to."""

    def edition(self, hour: int) -> str:
        """Return a text that changes when an hour is worth reading again."""

    def read(self, hours: list[int], scan: Scan) -> Iterator[tuple[int, Fault | None]]:
        """Scan each hour once, and yield it with its fault.

        Only this machine's faults raise RunStopped.
        """


URLS = {
    "us": "https://amplitude.com/api/2/export",
    "eu": "https://analytics.eu.amplitude.com/api/2/export",
}
_PAUSES_SECONDS = (0, 1, 2, 4)
_LONGEST_PAUSE_SECONDS = 60
_TIMEOUT_SECONDS = (10, 900)
_HOURS_BEFORE_GIVING_UP = 3
_TOO_LARGE = (
    "An hour over the API's 4 GB can be read only from Amplitude's S3 or GCS export: pass its "
    "files as --export PATH."
)
_NO_ACCESS = "Check the secret key and --server_zone, and how long the project keeps its data."
_NO_DATA = (
    "The hour is not ready yet, its data has expired, or it holds no event at all. Try again "
    "later, or pass --export PATH."
)
_ADVICE = {400: _TOO_LARGE, 504: _TOO_LARGE, 401: _NO_ACCESS, 403: _NO_ACCESS, 404: _NO_DATA}
_OF_ONE_HOUR = (200, 400, 404, 504)


class _Answer(NamedTuple):
    status: int | None
    said: str = ""
    retry_after: float = 0

    def fault(self) -> Fault:
        if self.status is None:
            return Fault(f"The Export API cannot be reached: {self.said}.")
        said = f' "{self.said.removesuffix(".")}"' if self.said else ""
        cause = f"The Export API answered HTTP {self.status}{said}. {_ADVICE.get(self.status, '')}"
        return Fault(cause.strip(), may_be_empty=self.status == 404)


class ExportApi:
    name = "api"
    is_the_ledgers = True

    def __init__(self, url: str, key: Secret, secret: Secret) -> None:
        self._url = url
        self._key, self._secret = key, secret
        self._session = new_session(url)
        self._has_answered = False
        self.statuses: Counter[str] = Counter()

    def edition(self, hour: int) -> str:
        return ""

    def read(self, hours: list[int], scan: Scan) -> Iterator[tuple[int, Fault | None]]:
        """Read hours, the newest first, as an expired hour gets the same answer as a wrong key."""
        fault = None
        for tried, hour in enumerate(sorted(hours, reverse=True)):
            if self._has_answered or tried < _HOURS_BEFORE_GIVING_UP:
                fault = self._read_hour(hour, scan)
            yield hour, fault

    def _read_hour(self, hour: int, scan: Scan) -> Fault | None:
        with tempfile.TemporaryFile(prefix="ampfill-") as file:
            answer = self._download(hour, file)
            self._has_answered |= answer.status in _OF_ONE_HOUR
            if answer.status != 200:
                return answer.fault()
            try:
                archive = zipfile.ZipFile(file)
                check_index(archive)
            except (zipfile.BadZipFile, Damaged, OSError, ValueError, NotImplementedError) as error:
                return Fault(f"The Export API's answer is not a whole zip file: {error}.")
            with archive:
                members = [member for member in archive.infolist() if not member.is_dir()]
                if not members:
                    return Fault(f"The Export API's zip file is empty. {_NO_DATA}", True)
                opener = partial(partial, archive.open)
                parts = [
                    ExportFile(hour, one.filename, one.file_size, opener(one)) for one in members
                ]
                return scan(parts).get(hour)

    def _download(self, hour: int, file: IO[bytes]) -> _Answer:
        answer = _Answer(None)
        for pause in _PAUSES_SECONDS:
            time.sleep(min(max(pause, answer.retry_after), _LONGEST_PAUSE_SECONDS))
            try:
                answer = self._get(hour, file)
            except requests.RequestException as error:
                answer = _Answer(None, self._quoted(root_cause(error)))
            except OSError as error:
                raise RunStopped(
                    f"Cannot store a download: {error.strerror}. Set TMPDIR to a larger disk."
                ) from None
            self.statuses[str(answer.status or "no reply")] += 1
            if answer.status and answer.status < 500 and answer.status not in (408, 429):
                break
        return answer

    def _get(self, hour: int, file: IO[bytes]) -> _Answer:
        with self._session.get(
            self._url,
            params=dict.fromkeys(("start", "end"), f"{start_of(hour):%Y%m%dT%H}"),
            auth=(self._key.value, self._secret.value),
            timeout=_TIMEOUT_SECONDS,
            allow_redirects=False,
            stream=True,
        ) as response:
            if response.status_code != 200:
                text = next(response.iter_content(2_000), b"").decode(errors="replace")
                # A server may repeat the header, which holds both keys.
                token = str(response.request.headers["Authorization"]).removeprefix("Basic ")
                wait = response.headers.get("Retry-After", "")
                said = self._quoted(text.replace(token, "<keys>"))
                return _Answer(response.status_code, said, int(wait) if wait.isdecimal() else 0)
            file.seek(0)
            file.truncate()
            file.writelines(response.iter_content(1 << 20))
            file.flush()
            return _Answer(200)

    def _quoted(self, text: str) -> str:
        return self._key.quote(text.replace(self._secret.value, "<secret key>"))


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
    """The hour's files, by their numbers."""
    has_marker: bool = False
    has_unfinished: bool = False


class ExportFiles:
    is_the_ledgers = False

    def __init__(self, path: str, is_complete: bool) -> None:
        """Open an export. `is_complete` is the user's word, as a GCS export has no markers."""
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
            ExportFile(
                hour, storage.name_of(one.path), one.size, partial(storage.open_raw, one.path)
            )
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
    """List an export's files by project and hour.

    Those of merged ids have no `#`, and are passed over.
    """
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
