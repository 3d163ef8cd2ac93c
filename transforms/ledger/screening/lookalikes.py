"""Events that are so like another of their run that only the user can say whether both happened.

Each is given the form in which Amplitude would keep it beside the other, and a doubt that holds it.
Its dead letter then has a receipt of its own, and a replay can send it.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from xxhash import xxh3_128_hexdigest

from transforms.core import fields, jsontext
from transforms.core.arrays import grouped
from transforms.core.columns import search, texts
from transforms.core.doubts import ACROSS_FILES, Doubt
from transforms.core.events import Events
from transforms.core.profile_receipt import with_states
from transforms.core.receipt import (
    KIND_BITS,
    IdKind,
    as_bytes,
    kinds_of,
    occurrences_of,
    set_identities,
)
from transforms.core.scalars import Row
from transforms.ledger.screening.fates import Fate, Fates, Numbers

_KINDS: dict[int, str] = {
    Fate.COPY: "identical_revenue",
    Fate.COPY_ACROSS_FILES: f"{ACROSS_FILES}identical_revenue",
    Fate.VARIANT: "shared_insert_id",
    Fate.VARIANT_ACROSS_FILES: f"{ACROSS_FILES}shared_key",
    Fate.TWIN: "shared_event_id",
    Fate.VERSION: f"{ACROSS_FILES}conflicting_versions",
}


def set_apart(events: Events, fates: Fates, copies: Numbers, id_field: str, file: str) -> Events:
    """For events of one file, whose fates are COPY or later."""
    is_keyed = kinds_of(events.facts) == IdKind.KEYED
    doubts = {}
    for code, at in grouped(fates * 2 + is_keyed * (fates == Fate.VARIANT)):
        kind = "shared_key" if code % 2 else _KINDS[code // 2]
        doubts[Doubt(kind, file if kind.startswith(ACROSS_FILES) else "")] = at
    events = events.with_doubts(doubts)
    if np.all(fates == Fate.VERSION):
        return events
    bodies, keys = texts.to_list(events.table["body"]), texts.to_list(events.table["key"])
    names = []
    for n in np.flatnonzero(fates != Fate.VERSION).tolist():
        event = jsontext.loads_object(bodies[n])
        event.pop("event_id", None)
        if fates[n] != Fate.TWIN:
            event[id_field] = _own_id(event, int(copies[n]))
            names.append(b"%b\0%b" % (keys[n], event[id_field].encode()))
        bodies[n] = jsontext.dumps(event)
    facts, renamed = events.copy_of_facts(), np.flatnonzero(fates < Fate.TWIN)
    own = facts.take(renamed)
    set_identities(own, texts.texts_of(names))
    own["slot"] = own["device_slot"]
    own["occurrence"] = occurrences_of(own) << KIND_BITS | np.uint64(IdKind.CONTENT)
    facts[renamed], facts["size"] = own, list(map(len, bodies))
    return events.with_facts(facts).with_texts("body", texts.texts_of(bodies))


def _own_id(event: Row, copy: int) -> str:
    """The same in every run, although the sync flag depends on the event's age."""
    content = {name: value for name, value in event.items() if name != fields.SKIP_SYNC}
    return xxh3_128_hexdigest(b"%b\n%d" % (jsontext.canonical(content), copy))


_PENDING = fields.PENDING_ID.encode()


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
