"""What the sandbox has ingested, and how fast."""

import json
from collections import Counter, deque
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

from pipeline.sandbox.profiles import Profiles

Json = dict[str, Any]
_WEEK_SECONDS = 7 * 24 * 3600


class Response(NamedTuple):
    status: int | None
    """None drops the connection."""
    body: Json | str | bytes = ""
    headers: tuple[tuple[str, str], ...] = ()


class Store:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.upload_times: list[float] = []
        self.duplicates = 0
        self.profiles = Profiles()
        self._seen: dict[Hashable, float] = {}

    def ingest(self, event: Json, identities: list[Hashable], now: float) -> bool:
        """Whether it was new."""
        if any(
            now - self._seen.get(one, -_WEEK_SECONDS - 1) <= _WEEK_SECONDS for one in identities
        ):
            self.duplicates += 1
            return False
        self._seen.update(dict.fromkeys(identities, now))
        self.lines.append(json.dumps(event))
        self.upload_times.append(now)
        return True

    def delete_users(self, ids: set[str]) -> None:
        """Nothing is remembered of them: their later events are taken, even with the same ids."""
        pairs = zip(self.lines, self.upload_times, self.events(), strict=True)
        kept, devices = [], set[Hashable](("hashed", one) for one in ids)
        for line, uploaded, event in pairs:
            if event.get("user_id") in ids:
                devices.add(event.get("device_id"))
            else:
                kept.append((line, uploaded))
        self.lines, self.upload_times = [line for line, _ in kept], [time for _, time in kept]
        self._seen = {
            one: time
            for one, time in self._seen.items()
            if not (isinstance(one, tuple) and one[0] in devices)
        }
        for one in ids:
            self.profiles.users.pop(one, None)

    def events(self) -> list[Json]:
        return [json.loads(line) for line in self.lines]


class RollingCount:
    """Events for each name, over the last so many seconds."""

    def __init__(self) -> None:
        self._history: deque[tuple[float, Counter[str]]] = deque()
        self._totals: Counter[str] = Counter()

    def over(self, names: Iterable[str], most: float, seconds: float, now: float) -> dict[str, int]:
        """The names that these further events would take past `most`, with their counts."""
        while self._history and self._history[0][0] <= now - seconds:
            self._totals.subtract(self._history.popleft()[1])
        totals = {name: self._totals[name] + count for name, count in Counter(names).items()}
        return {name: total for name, total in totals.items() if total > most}

    def add(self, names: Iterable[str], now: float) -> None:
        counts = Counter(names)
        self._history.append((now, counts))
        self._totals.update(counts)


def parse_json(body: bytes) -> Any:
    """Strict JSON, in UTF-8 and without NaN. Raises ValueError."""

    def refuse(constant: str) -> None:
        raise ValueError(constant)

    try:
        return json.loads(body.decode(), parse_constant=refuse)
    except RecursionError:
        raise ValueError("too deep") from None
