"""Amplitude's Export API, an hour at a time, so that each hour has an answer of its own."""

import tempfile
import time
import zipfile
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import IO, NamedTuple

import requests

from pipeline.verification.export import Fault, Part, Scan
from transforms.core.errors import RunStopped
from transforms.core.upload_hours import start_of
from transforms.deliver.http import new_session, root_cause
from transforms.destinations.secret import Secret
from transforms.read.streams.archives import check_index
from transforms.read.streams.stream import Damaged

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
        """The newest first, as the answer for an expired hour is that for a wrong key."""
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
                parts = [Part(hour, one.filename, one.file_size, opener(one)) for one in members]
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
