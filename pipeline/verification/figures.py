"""From findings to the figures in a summary."""

import numpy as np
from numpy.typing import NDArray

from pipeline.verification.event_types import EventTypes
from pipeline.verification.matching import Counts
from pipeline.verification.verdicts import Verdict
from transforms.core.arrays import places_in
from transforms.core.scalars import date_text
from transforms.core.upload_hours import hour_text
from transforms.outcomes.summary import UnshownType, Verification, VerifiedDay

_FIGURES = {
    "found": [Verdict.FOUND, Verdict.DUPLICATED],
    "duplicated": [Verdict.DUPLICATED],
    "missing": [Verdict.MISSING],
    "too_early": [Verdict.TOO_EARLY],
    "not_shown": [Verdict.CHOSEN, Verdict.IDENTIFY, Verdict.NOT_SHOWN],
    "unverified": [Verdict.UNVERIFIED],
}


def figures_of(
    counts: Counts, types: EventTypes, faults: dict[int, str], is_repair: bool
) -> Verification:
    totals = counts.by_day.sum(axis=0)
    unshown: dict[str, UnshownType] = {}
    for code, since in counts.unshown_since.items():
        chosen = counts.unshown[code, Verdict.CHOSEN]
        events = chosen + counts.unshown[code, Verdict.NOT_SHOWN]
        for name, one in types.unshown(code, since, events, chosen).items():
            if other := unshown.get(name):  # Some of its receipts have no code.
                one.events, one.repaired = one.events + other.events, one.repaired + other.repaired
            unshown[name] = one
    return Verification(
        **_figures(totals),
        repaired=int(totals[[Verdict.MISSING, Verdict.CHOSEN]].sum()) * is_repair,
        unverified_hours={hour_text(hour): cause for hour, cause in sorted(faults.items())},
        types_not_shown=dict(sorted(unshown.items(), key=lambda pair: (-pair[1].events, pair[0]))),
        by_day={
            date_text(day): VerifiedDay(**_figures(counts.by_day[day]))
            for day in places_in(counts.by_day.sum(axis=1) > 0).tolist()
        },
    )


def _figures(by_verdict: NDArray[np.int64]) -> dict[str, int]:
    return {name: int(by_verdict[findings].sum()) for name, findings in _FIGURES.items()}
