"""What the sandbox has ingested: events, and the profiles that they set."""

import json
from collections import Counter, deque
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

Json = dict[str, Any]
USER_OPERATORS = (
    *("$set", "$setOnce", "$add", "$append", "$prepend", "$unset"),
    *("$preInsert", "$postInsert", "$remove", "$clearAll"),
)
GROUP_OPERATORS = USER_OPERATORS[:6]


class Profiles:
    def __init__(self) -> None:
        self.users: dict[str, Json] = {}
        self.groups: dict[tuple[str, str], Json] = {}
        self.group_updates: list[Json] = []

    def take_event(self, event: Json) -> None:
        if event["event_type"] == "$groupidentify":
            for kind, value in (event.get("groups") or {}).items():
                self.update_group(kind, str(value), event.get("group_properties") or {})
        if event.get("user_properties") and not event.get("$skip_user_properties_sync"):
            name = event.get("user_id") or event["device_id"]
            _apply(self.users.setdefault(name, {}), event["user_properties"])

    def take_message(self, message: Json) -> None:
        traits = message.get("traits")
        if not isinstance(traits, dict):
            return
        changes = {"$set": traits, "$unset": {k: "-" for k, v in traits.items() if v is None}}
        if message["type"] == "group":
            context = message.get("context")
            kinds = context.get("groups") if isinstance(context, dict) else None
            self.update_group(next(iter(kinds or ["group"])), str(message["groupId"]), changes)
        elif message["type"] == "identify":
            name = str(message.get("userId") or message["anonymousId"])
            _apply(self.users.setdefault(name, {}), changes)

    def update_group(self, kind: str, value: str, changes: Json) -> None:
        self.group_updates.append({"group_type": kind, "group_value": value, "changes": changes})
        _apply(self.groups.setdefault((kind, value), {}), changes)


def _apply(profile: Json, changes: Json) -> None:
    if "$clearAll" in changes:
        profile.clear()
        return
    has_operators = any(name in USER_OPERATORS for name in changes)
    for operator, operands in (changes if has_operators else {"$set": changes}).items():
        if operator in USER_OPERATORS and isinstance(operands, dict):
            for name, value in operands.items():
                if operator == "$unset":
                    profile.pop(name, None)
                elif (result := _result(operator, profile.get(name), value)) is not None:
                    profile[name] = result


def _result(operator: str, old: Any, value: Any) -> Any:
    """Apply one operator to a property's value.

    None leaves the property as it is.
    """
    if value is None or operator == "$set":
        return value
    if operator == "$setOnce":
        return value if old is None else None
    if operator == "$add":
        are_numbers = all(type(one) in (int, float) for one in (old or 0, value))
        return (old or 0) + value if are_numbers else None
    held, given = _listed(old), _listed(value)
    if operator == "$remove":
        return None if old is None else [item for item in held if item not in given]
    if operator in ("$preInsert", "$postInsert"):
        given = [item for item in given if item not in held]
    return given + held if operator in ("$prepend", "$preInsert") else held + given


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


_WEEK_SECONDS = 7 * 24 * 3600


class Response(NamedTuple):
    status: int | None
    """The HTTP status, or None to drop the connection."""
    body: Json | str | bytes = ""
    headers: tuple[tuple[str, str], ...] = ()


class EventStore:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.upload_times: list[float] = []
        self.duplicates = 0
        self.profiles = Profiles()
        self._seen: dict[Hashable, float] = {}

    def ingest(self, event: Json, identities: list[Hashable], now: float) -> bool:
        """Store an event, and return whether it was new."""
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
        """Delete these users' events and profiles.

        Nothing is remembered of them: their later events are taken, even with the same ids.
        """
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
    """Counts the events of each name over the last so many seconds."""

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
    """Parse strict JSON, in UTF-8 and without NaN. Raises ValueError."""

    def refuse(constant: str) -> None:
        raise ValueError(constant)

    try:
        return json.loads(body.decode(), parse_constant=refuse)
    except RecursionError:
        raise ValueError("too deep") from None
