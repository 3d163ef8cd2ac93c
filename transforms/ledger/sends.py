"""When each input delivered events, and how many. The volume guard and `status` go by this."""

import re
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

import msgspec

from ampfill.transforms.core.clock import DAY_MS
from ampfill.transforms.core.volume import RECENT_DAYS, Volume
from ampfill.transforms.ledger.folder import damaged
from ampfill.transforms.runtime import storage

_FEWEST_KEPT = 30
_KEPT_SECONDS = RECENT_DAYS * DAY_MS // 1000
_IF_DELETED = "the guard on volume and `status --max_age` forget the runs that it lists"


class Send(msgspec.Struct, omit_defaults=True):
    """What one run delivered from one input or, with `forgets`, what `forget` took back."""

    run_id: str
    input: str
    """What `input_key` gives."""
    ended: int
    """In epoch seconds."""
    days: dict[int, int]
    """How many events there were of each day."""
    forgets: str = ""
    """The id of the run that was taken back."""


def input_key(name: str, patterns: Iterable[str], mapping_file: str) -> str:
    """Say which input this is from night to night, when its path has a date or its SQL is edited.

    >>> input_key("", ["in/2025-03-01.csv", "in/2025-03-02.csv"], "orders.yaml")
    'in/*.csv'
    """
    undated = {re.sub(r"[\da-f-]+", _without_number, pattern) for pattern in patterns}
    return name or ", ".join(sorted(undated)) or f"a query mapped by {mapping_file}"


def _without_number(found: re.Match[str]) -> str:
    return "*" if re.search(r"\d", found[0]) else found[0]


def latest_days(days: Mapping[int, int]) -> dict[int, int]:
    return dict(sorted(days.items())[-RECENT_DAYS:])


def stored_sends(ledger: str) -> list[Send]:
    """Load the sends, oldest first."""
    return storage.retrying_vanished(lambda: _sends_in(_paths(ledger)))


def note_sends(ledger: str, sends: list[Send]) -> None:
    """Store sends, with the recent ones, in a new file. Two runs that end together leave two."""

    def note() -> None:
        merged = _paths(ledger)
        content = msgspec.json.encode(_recent(_sends_in(merged)) + sends)
        path = storage.join(ledger, "sends", f"{uuid.uuid4().hex}.json")
        storage.write(path, content, "application/json")
        storage.delete(*merged)

    if sends:
        storage.retrying_vanished(note)


def volume_of(key: str, sends: list[Send]) -> Volume:
    taken_back = {one.forgets for one in sends}
    ours = [one for one in sends if one.input == key and one.run_id not in taken_back]
    days, forgotten = Counter[int](), Counter[int]()
    for one in ours:
        days.update(one.days)
    for one in sends:
        if one.forgets and ours and one.run_id > ours[-1].run_id:
            forgotten.update(one.days)
    return Volume(len(ours), days, forgotten)


def _recent(sends: list[Send]) -> list[Send]:
    by_input = defaultdict(list)
    for one in sends:
        by_input[one.input].append(one)
    return [
        one
        for some in by_input.values()
        for age, one in enumerate(reversed(some))
        if age < _FEWEST_KEPT or some[-1].ended - one.ended <= _KEPT_SECONDS
    ]


def _paths(ledger: str) -> list[str]:
    return [entry.path for entry in storage.settled_files_in(storage.join(ledger, "sends"))]


def _sends_in(paths: list[str]) -> list[Send]:
    """Read files of sends. A merge that was cut off, or a retried step, may have left one twice."""
    found = {}
    for path in paths:
        try:
            sends = msgspec.json.decode(storage.read(path), type=list[Send])
        except (msgspec.DecodeError, UnicodeError) as error:
            raise damaged(path, str(error), _IF_DELETED) from None
        found.update({(one.run_id, one.input): one for one in sends})
    return [found[key] for key in sorted(found)]
