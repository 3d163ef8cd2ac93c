"""Finding email addresses and secrets in events, above all in properties that nobody chose."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ampfill.transforms.core import fields
from ampfill.transforms.core.arrays import Indexes, Mask, grouped, indexes_of, mask_at, numbered
from ampfill.transforms.core.columns import texts
from ampfill.transforms.core.columns.column import Column
from ampfill.transforms.core.columns.kinds import NESTED
from ampfill.transforms.core.columns.texts import Texts
from ampfill.transforms.core.doubts import Doubt
from ampfill.transforms.core.emails import AT_SIGNS, has_email, without_emails
from ampfill.transforms.core.event_table import EventTable
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.names import fold, snake
from ampfill.transforms.core.tally import MAX_NAMES, Tally
from ampfill.transforms.events.people.mentions import texts_in
from ampfill.transforms.events.properties import Properties, with_operands

_NOT_PERSONAL = ("time", "user_agent")
"""Fields that are not searched, as a robot's user agent often has its owner's address."""


class PersonalData:
    def __init__(self) -> None:
        self._found: set[str] = set()
        """The fields and properties that were found, and need not be looked at again."""

    def look(self, table: EventTable, events: Events, tally: Tally) -> None:
        at = indexes_of(_have_at_signs(events.table["body"]))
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
        return set(names.take(indexes_of(has_one)).distinct()[0])


def _hold_emails(values: Column) -> Mask:
    suspects = values.where(values.test_json(_have_at_signs))
    return suspects.test(lambda value: any(map(has_email, texts_in(value))))


def _have_at_signs(written: Texts) -> Mask:
    data, offsets = texts.buffer_of(written)
    places = texts.places_of(data, AT_SIGNS[0])
    if len(percents := texts.places_of(data, b"%")):
        following = [data.take(percents + shift, mode="clip") for shift in (1, 2)]
        for sign in AT_SIGNS[1:]:
            places = np.append(
                places, percents[(following[0] == sign[1]) & (following[1] == sign[2])]
            )
        places.sort()
    return texts.counts_between(places, offsets) > 0


EMAILS, SECRETS = "email_column", "secret_column"

_PASSWORD = "pass_?(word|wd|phrase)|pwd|secret"
_FORM = "(_?(hash(ed)?|digest|salt|value|key|enc(rypted)?|md5|sha\\d*|bcrypt|confirm(ation)?))?"
_SECRET_NAME = re.compile(
    rf"(?!(has|is|was|with|needs?|requires?|uses?|forgot|reset|show)_(password|secret)$|(has|is)_)"
    rf"(.*({_PASSWORD})|(.*_)?(pw|(access|auth|api|refresh|session)?token|jwt|credentials?"
    rf"|(api|private|access)_?key)){_FORM}"
    r"|(.*_)?((credit_?)?card_?(number|num|no)|cc_?(number|num)|credit_?card|cvv2?|cvc|ssn)"
)
_SECRET_VALUE = re.compile(
    r"\$(2[abxy]|argon2\w*|scrypt|pbkdf2[\w-]*|[156y])\$\S{16}|pbkdf2[_:]\S{16}"  # Password hashes
    r"|eyJ[\w-]{8,}\.[\w-]{2,}\.|Bearer \S{16}|-----BEGIN [A-Z ]*PRIVATE KEY"
    r"|[sr]k_(live|test)_\w{10}|gh[opsu]_\w{30}|xox[abps]-[\w-]{10}|A[KS]IA[0-9A-Z]{16}$"
)
_CARD = re.compile(r"(4\d|5[1-5]|2[2-7]|35|6[025])\d{14}|3[47]\d{13}", re.ASCII)
_KEY_IN_JSON = re.compile(r'\\*"([^"\\]{1,80})\\*" ?: ?\\*"[^"\\]')
_MAY_NAME_A_SECRET = r"(?i)pass|pw|secret|token|jwt|credential|key|card|cc_?num|cv[vc]|ssn"
_NO_SECRET = frozenset({"true", "false", "t", "f", "yes", "no", "y", "n", "0", "1"})
_SAMPLED_VALUES = 16


HIDDEN = "(hidden)"


@lru_cache(maxsize=20_000)
def is_secret_name(name: str) -> bool:
    return len(name) < 200 and bool(_SECRET_NAME.fullmatch(snake(name)))


def names_a_secret(json_text: str) -> bool:
    return any(map(is_secret_name, _KEY_IN_JSON.findall(json_text)))


def sensitive_kind(value: Any) -> str | None:
    """The kind of doubt that a column of such values raises."""
    if type(value) not in (str, int):
        return None
    text = str(value).strip()
    if _SECRET_VALUE.match(text) or _is_card(text):
        return SECRETS
    return EMAILS if has_email(text) else None


def without_secrets(value: Any) -> Any:
    """Hide whatever in a JSON value is named or shaped like a secret."""
    if isinstance(value, dict):
        return {
            key: HIDDEN if is_secret_name(key) and type(item) is not bool else without_secrets(item)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return list(map(without_secrets, value))
    return HIDDEN if sensitive_kind(value) == SECRETS else value


def _is_card(text: str) -> bool:
    digits = text.replace(" ", "").replace("-", "") if len(text) < 20 else ""
    if not _CARD.fullmatch(digits):
        return False
    doubled = "".join(str(int(digit) * 2) for digit in digits[-2::-2])
    return sum(map(int, doubled + digits[::-2])) % 10 == 0  # Luhn's check


def look_for_leaks(
    table: EventTable, properties: Properties, named: frozenset[str] | None, tally: Tally
) -> None:
    """`named` are the properties that have rules, or None if only unnamed columns can be in doubt.

    An address that someone put into an object of properties is meant to be there. A secret is not.
    """
    entries, names, codes = properties

    def having(test: Callable[[str], object]) -> Mask:
        return np.fromiter(map(test, names), bool, len(names))

    is_column = having(lambda name: fold(name) in table.unnamed_columns)
    is_open = is_column if named is None else having(lambda name: fold(name) not in named)
    if not is_open.any():
        return
    is_secret = _hold_secrets(entries.values, having(is_secret_name)[codes])
    for name, rows in _by_name(properties, indexes_of(is_secret & is_open[codes])):
        tally.sure_subjects.add(name)
        table.doubt(mask_at(rows, len(table)), Doubt(SECRETS, name))
    # A few values of each property tell whether all of its values are worth a look.
    sample = _spread_over(codes, len(names))
    sample = sample[is_open[codes[sample]]]
    odd = sample[entries.values.take(sample).without(NESTED).test(sensitive_kind)]
    at = indexes_of(mask_at(codes[odd], len(names))[codes]) if len(odd) else odd
    kinds = entries.values.take(at).without(NESTED).map(sensitive_kind)
    for kind, applies in ((SECRETS, True), (EMAILS, is_column[codes[at]])):
        for name, rows in _by_name(properties, at[kinds.is_among(kind) & applies]):
            table.doubt(mask_at(rows, len(table)), Doubt(kind, name))


def _by_name(properties: Properties, at: Indexes) -> Iterator[tuple[str, Indexes]]:
    """Yield each key of these entries, with the rows that have it."""
    for code, some in grouped(properties.codes[at]):
        yield properties.names[code], properties.entries.rows[at[some]]


def _hold_secrets(values: Column, is_named_so: Mask) -> Mask:
    """Find the values that are secrets by their own name, or by a key inside them."""
    found, at = np.zeros(len(values), bool), indexes_of(is_named_so)
    found[at] = values.take(at).test(lambda value: str(value).lower() not in _NO_SECRET)
    at = indexes_of(values.test_json(_may_name_secrets))
    for place, text in zip(at.tolist(), texts.to_list(values.take(at).json()), strict=True):
        found[place] |= names_a_secret(text.decode())
    return found


def _may_name_secrets(written: texts.Texts) -> Mask:
    """Find the objects, lists and JSON texts that may have a key named like a secret."""
    data, offsets = texts.buffer_of(written)
    firsts = data.take(offsets[:-1], mode="clip")
    openings = np.where(firsts == ord('"'), data.take(offsets[:-1] + 1, mode="clip"), firsts)
    at = indexes_of((openings == ord("{")) | (openings == ord("[")))
    matches = pc.match_substring_regex(written.take(at), _MAY_NAME_A_SECRET)
    return mask_at(at[texts.as_mask(matches)], len(written))


def _spread_over(codes: Indexes, count: int) -> Indexes:
    """Sample the indexes of each code, with one from each of a few equal stretches."""
    stretches = np.arange(len(codes)) // (len(codes) // _SAMPLED_VALUES + 1)
    return numbered(stretches * count + codes, _SAMPLED_VALUES * count)[0]
