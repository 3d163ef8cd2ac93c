"""Which profiles have changed, and the number of each one's update."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from transforms.core.arrays import first_of_run, run_starts, sort_order
from transforms.core.profile_receipt import contents_of, states_of, stored_for, with_states
from transforms.core.receipt import Receipts, only_receipts
from transforms.ledger.screening.fates import Fate, Fates


class Compared(NamedTuple):
    fates: Fates
    numbers: NDArray[np.int64]
    intents: Receipts
    """To be stored before sending. Until an update is acknowledged, the profile is unknown."""
    counts: Counter[str]


def compare(seen: Receipts, stored: Receipts, first_number: int, resend: bool) -> Compared:
    """`seen` are sightings of profiles, and `stored` the ledger's receipts for them."""
    fates, before = _choose_rows(seen), stored_for(seen, stored)
    own_number, (number, is_acknowledged) = states_of(seen) // 2, divmod(states_of(before), 2)
    is_chosen, is_same = fates == Fate.NEW, contents_of(seen) == contents_of(before)
    # Only an update from a dead letter has a number already.
    fates[is_chosen & (own_number > 0) & (own_number < number)] = Fate.OUTDATED
    fates[(fates == Fate.NEW) & is_same & (is_acknowledged == 1) & (not resend)] = Fate.SENT
    is_retry = is_same & (is_acknowledged == 0)
    numbers = np.where(is_retry, number, np.maximum(number + 1, first_number))
    numbers = np.where(own_number > 0, own_number, numbers)
    goes = fates == Fate.NEW
    counts = Counter(
        new=int(np.sum(goes & (number == 0))),
        changed=int(np.sum(goes & (number > 0))),
        unchanged=int(np.sum(fates == Fate.SENT)),
    )
    intents = with_states(only_receipts(seen.compress(goes)), 2 * numbers[goes])
    return Compared(fates, numbers, intents, counts)


def _choose_rows(seen: Receipts) -> Fates:
    """One row for each profile stays NEW, unless its latest rows disagree."""
    order = sort_order(seen["low"], seen["high"], -states_of(seen), ~seen["detail"])
    rows = seen.take(order)
    starts = run_starts(rows["low"], rows["high"])
    first = first_of_run(starts)
    is_latest = (rows["detail"] == rows["detail"][first]) & (
        states_of(rows) == states_of(rows)[first]
    )
    differs = is_latest & (contents_of(rows) != contents_of(rows)[first])
    has_conflict = np.isin(first, first[differs])
    fates = np.empty(len(seen), np.uint8)
    fates[order] = np.select(
        [~is_latest, has_conflict, starts], [Fate.OUTDATED, Fate.CONFLICT, Fate.NEW], Fate.REPEAT
    )
    return fates
