"""Reading Amplitude's Export API."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import IO, Any

import msgspec
import requests

from transforms.core import jsontext
from transforms.core.errors import RunStopped
from transforms.deliver.http import new_session, root_cause
from transforms.destinations.secret import Secret
from transforms.ledger.hours import HOUR_SECONDS
from transforms.read.streams.archives import check_index, open_member, open_zip
from transforms.read.streams.stream import Damaged, StoredFile, Stream
from transforms.read.streams.text import BrokenLine, LongLine, line_blocks

URLS = {
    "us": "https://amplitude.com/api/2/export",
    "eu": "https://analytics.eu.amplitude.com/api/2/export",
}
_LONGEST_WINDOW_HOURS = 7 * 24
_TRIES = 4
_TIMEOUT_SECONDS = (10, 900)
_TOO_LARGE = (400, 504)


class Exported(msgspec.Struct, gc=False):
    insert_id: Any = msgspec.field(name="$insert_id", default=None)
    device_id: Any = None
    user_id: Any = None
    event_type: Any = None
    server_upload_time: Any = None


def windows_of(hours: Iterable[int]) -> list[range]:
    windows: list[range] = []
    for hour in sorted(hours):
        if windows and windows[-1].stop == hour and len(windows[-1]) < _LONGEST_WINDOW_HOURS:
            windows[-1] = range(windows[-1].start, hour + 1)
        else:
            windows.append(range(hour, hour + 1))
    return windows


def hour_text(hour: int) -> str:
    return f"{datetime.fromtimestamp(hour * HOUR_SECONDS, UTC):%Y%m%dT%H}"


class Export:
    """Raises RunStopped rather than give part of a window, which would look like lost events."""

    def __init__(self, url: str, key: Secret, secret: Secret) -> None:
        self._url = url
        self._key, self._secret = key, secret
        self._session = new_session(url)
        self.statuses: Counter[str] = Counter()

    def events(self, hours: range) -> Iterator[list[Exported]]:
        with tempfile.TemporaryFile(prefix="ampfill-") as file:
            status = self._download(hours, file)
            if status == 200:
                yield from self._events_in(file, hours)
        if status in _TOO_LARGE:
            if len(hours) == 1:
                raise self._failure(hours, f"HTTP {status}: even that one hour is too large for it")
            yield from self.events(hours[: len(hours) // 2])
            yield from self.events(hours[len(hours) // 2 :])

    def _download(self, hours: range, file: IO[bytes]) -> int:
        for attempt in range(_TRIES):
            time.sleep(2**attempt // 2)
            try:
                status, said = self._get(hours, file)
            except requests.RequestException as error:
                cause = root_cause(error)
                continue
            except OSError as error:
                raise self._failure(
                    hours, f"{error.strerror}. Set TMPDIR to a larger disk"
                ) from None
            self.statuses[str(status)] += 1
            cause = f"HTTP {status} {self._secret.quote(self._key.quote(said))}"
            if status in (200, 404, *_TOO_LARGE):
                return status
            if status in (401, 403):
                advice = (
                    "Check the secret key and --server_zone, and how long the project keeps data"
                )
                raise self._failure(hours, f"HTTP {status}. {advice}")
            if status != 429 and status < 500:
                break
        raise self._failure(hours, cause)

    def _get(self, hours: range, file: IO[bytes]) -> tuple[int, str]:
        with self._session.get(
            self._url,
            params={"start": hour_text(hours[0]), "end": hour_text(hours[-1])},
            auth=(self._key.value, self._secret.value),
            timeout=_TIMEOUT_SECONDS,
            allow_redirects=False,
            stream=True,
        ) as response:
            if response.status_code != 200:
                text = next(response.iter_content(2_000), b"").decode(errors="replace")
                # A server may repeat the header, which holds both keys.
                token = response.request.headers["Authorization"].removeprefix("Basic ")
                return response.status_code, text.replace(str(token), "<keys>")
            file.seek(0)
            file.truncate()
            file.writelines(response.iter_content(1 << 20))
            file.flush()
            return 200, ""

    def _events_in(self, file: Any, hours: range) -> Iterator[list[Exported]]:
        decode = msgspec.json.Decoder(Exported).decode
        try:
            stored = StoredFile(file)
            with open_zip(Stream(stored.read, stored)) as archive:
                for member in archive.infolist():
                    for block in (
                        () if member.is_dir() else line_blocks(open_member(archive, member))
                    ):
                        if isinstance(block, BrokenLine | LongLine):
                            raise Damaged("a file in it is cut short")
                        yield [
                            _decoded(line, decode) for line in block.splitlines() if line.strip()
                        ]
                check_index(archive)
        except (Damaged, ValueError, msgspec.ValidationError) as error:
            raise self._failure(hours, f"the answer is not a whole export: {error}") from None

    @staticmethod
    def _failure(hours: range, cause: str) -> RunStopped:
        return RunStopped(
            f"Cannot read the export of {hour_text(hours[0])} to {hour_text(hours[-1])} ({cause}). "
            "No event was judged, and nothing was repaired."
        )


def _decoded(line: bytes, decode: Any) -> Exported:
    try:
        event: Exported = decode(line)
    except msgspec.DecodeError:  # Others' events may hold what only a lenient parser takes.
        event = msgspec.convert(jsontext.loads(line), Exported)
    return event
