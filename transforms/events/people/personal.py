"""Which of the events' fields and properties hold email addresses."""

import numpy as np

from transforms.core import fields
from transforms.core.arrays import Flags, places_in
from transforms.core.columns import search, texts
from transforms.core.columns.column import Column
from transforms.core.columns.texts import Texts
from transforms.core.emails import AT_SIGNS, has_email, without_emails
from transforms.core.event_table import EventTable
from transforms.core.events import Events
from transforms.core.tally import MAX_NAMES, Tally
from transforms.events.people.mentions import texts_in
from transforms.events.validation.properties import with_operands

_NOT_PERSONAL = ("time", "user_agent")
"""A robot's user agent often has its owner's address."""


class PersonalData:
    def __init__(self) -> None:
        self._found: set[str] = set()
        """These need not be looked at again."""

    def look(self, table: EventTable, events: Events, tally: Tally) -> None:
        at = places_in(_have_at_signs(events.table["body"]))
        for field, column in table.columns.items() if len(at) else ():
            if field in fields.OBJECT_FIELDS and len(self._found) < MAX_NAMES:
                self._found |= self._properties_in(field, column.take(at))
            elif field not in (*fields.OBJECT_FIELDS, *_NOT_PERSONAL, *self._found):
                self._found |= {field} if _hold_emails(column.take(at)).any() else set()
        tally.personal_fields.note(self._found)

    def _properties_in(self, field: str, objects: Column) -> set[str]:
        _, keys, values = with_operands(objects.entries())
        names = keys.map(lambda key: f"{field}.{without_emails(key)}")
        is_new = ~names.is_among(*self._found)
        has_one = _hold_emails(values.where(is_new)) | keys.test(has_email)
        return set(names.take(places_in(has_one)).distinct()[0])


def _hold_emails(values: Column) -> Flags:
    suspects = values.where(values.test_json(_have_at_signs))
    return suspects.test(lambda value: any(map(has_email, texts_in(value))))


def _have_at_signs(written: Texts) -> Flags:
    data, offsets = texts.buffer_of(written)
    places = search.places_of(data, AT_SIGNS[0])
    if len(percents := search.places_of(data, b"%")):
        following = [data.take(percents + shift, mode="clip") for shift in (1, 2)]
        for sign in AT_SIGNS[1:]:
            places = np.append(
                places, percents[(following[0] == sign[1]) & (following[1] == sign[2])]
            )
        places.sort()
    return search.counts_between(places, offsets) > 0
