"""Which profiles have changed, and the number of each one's update."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from xxhash import xxh3_128_hexdigest

from transforms.core import fields
from transforms.core.arrays import first_of_run, run_starts, sort_order
from transforms.core.columns import search, texts
from transforms.core.events import Events
from transforms.core.profile_receipt import contents_of, states_of, stored_for, with_states
from transforms.core.receipt import Receipts, as_bytes, only_receipts
from transforms.ledger.screening.fates import Fate, Fates

_PENDING = fields.PENDING_ID.encode()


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


def numbered_updates(events: Events, numbers: NDArray[Any]) -> Events:
    """Each with the receipt that it will have once acknowledged, and an insert_id made of that."""
    receipts, facts = (
        with_states(events.receipts(), 2 * numbers.astype(np.int64) + 1),
        events.copy_of_facts(),
    )
    for name in ("day", "occurrence"):
        facts[name] = receipts[name]
    digests = "".join(map(xxh3_128_hexdigest, as_bytes(receipts))).encode()
    ids = np.frombuffer(digests, np.uint8).reshape(len(events), len(_PENDING))
    data, offsets = texts.buffer_of(events.table["body"])
    data, places = data.copy(), search.places_of(data, _PENDING)
    windows = sliding_window_view(data, len(_PENDING), writeable=True)
    windows[places] = ids[offsets.searchsorted(places, "right") - 1]
    return events.with_facts(facts).with_texts("body", texts.from_buffer(data, offsets))
