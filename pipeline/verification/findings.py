"""What can be said of a sent event, and whether an export would show its type at all.

A project may reject or block a type. A receipt has a 12-bit code for its type, which several types
may share. So a code counts as shown only when each name that was sent under it has been shown.
"""

import enum
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ampfill.pipeline.verification.digester import type_as_exported
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import show, suggestion
from ampfill.transforms.core.receipts import IDENTIFY_CODE, TYPE_CODES, type_code
from ampfill.transforms.core.tally import MAX_NAMES, OTHER_TYPES
from ampfill.transforms.results.summary import UnshownType

Findings = NDArray[np.uint8]


class Finding(enum.IntEnum):
    """What `verify` says of one receipt.

    An event has the highest of its receipts'. The numbers are stored.
    """

    MISSING = 0
    CHOSEN = 1
    """The export does not show the event's type, and --repair_types names that type."""
    IDENTIFY = 2
    """The event is an identify, or may be one. No export shows those."""
    NOT_SHOWN = 3
    TOO_EARLY = 4
    UNVERIFIED = 5
    FOUND = 6
    DUPLICATED = 7


def are_open(findings: Findings) -> NDArray[np.bool_]:
    """Mark the events that reading the export could still find."""
    return np.asarray((findings < Finding.FOUND) & (findings != Finding.IDENTIFY))


NO_CODE = TYPE_CODES
"""The code of a receipt that has no occurrence, and so does not say what its type is."""
_NEVER, _ALWAYS = -1, 2**62


class EventTypes:
    def __init__(
        self, sent: set[str], untyped: set[str], codes: set[int], last_shown: dict[str, int]
    ) -> None:
        """`codes` are those in the receipts. `last_shown` has hours, and is added to."""
        self._last_shown = last_shown
        self._names: dict[int, set[str]] = defaultdict(set)
        for name in sent - {OTHER_TYPES}:
            self._names[type_code(name)].add(name)
        self._unnamed = codes - self._names.keys() - {IDENTIFY_CODE, NO_CODE}
        self._names[NO_CODE] = {name for name in untyped if type_code(name) != IDENTIFY_CODE}
        self._untyped_has_identifies = self._names[NO_CODE] != untyped
        for code in codes - {NO_CODE} if OTHER_TYPES in sent else ():
            self._names[code].add(OTHER_TYPES)
        self._names.pop(IDENTIFY_CODE, None)
        self._codes = sorted(codes)
        self._wanted = set(map(type_as_exported, sent))
        self._chosen: set[str] = set()

    def choose(self, names: Collection[str]) -> None:
        """Take the names of --repair_types. Raises UsageError for a type that was never sent."""
        known = set().union(*self._names.values())
        for name in set(names) - known:
            if type_code(name) not in self._unnamed:
                raise UsageError(
                    f"--repair_types cannot be {show(name)}, as no such event has been sent from "
                    f"this folder. {suggestion(name, sorted(known))}"
                )
            self._names[type_code(name)].add(name)
        self._chosen = set(names)

    def note_shown(self, names: set[str], hour: int) -> None:
        has_room = len(self._last_shown) < 2 * MAX_NAMES
        for name in names if self._unnamed and has_room else names & self._wanted:
            self._last_shown[name] = max(hour, self._last_shown.get(name, hour))

    def name_found(self, codes: Iterable[int]) -> bool:
        """Name the unnamed codes under which events were found, and say if there were any."""
        found = self._unnamed.intersection(codes)
        for name in self._last_shown if found else ():
            if type_code(name) in found:
                self._names[type_code(name)].add(name)
        return bool(found)

    def findings(self, codes: NDArray[Any], since: NDArray[Any]) -> Findings:
        """Judge absent events by their types' codes, and by the hours in which their runs began."""
        shown, shown_or_chosen = np.full((2, NO_CODE + 1), _NEVER)
        for code in self._codes:
            if names := self._names.get(code):
                shown[code] = min(map(self._last_hour, names))
                others = names - self._chosen
                shown_or_chosen[code] = min(map(self._last_hour, others), default=_ALWAYS)
        findings = np.full(len(codes), Finding.NOT_SHOWN, np.uint8)
        findings[shown_or_chosen[codes] >= since] = Finding.CHOSEN
        findings[shown[codes] >= since] = Finding.MISSING
        if self._untyped_has_identifies:
            is_explained = (findings < Finding.IDENTIFY) | (not self._names[NO_CODE])
            findings[(codes == NO_CODE) & is_explained] = Finding.IDENTIFY
        return findings

    def unshown(self, code: int, since: int, events: int, repaired: int) -> dict[str, UnshownType]:
        """Name the types of a code that the export has not shown since that hour."""
        names = self._names.get(code) or {f"(a type whose name is not recorded, with code {code})"}
        return {
            name: UnshownType(events, repaired, sorted(names - {name}))
            for name in sorted(names)
            if self._last_hour(name) < since
        }

    def _last_hour(self, name: str) -> int:
        return self._last_shown.get(type_as_exported(name), _NEVER)
