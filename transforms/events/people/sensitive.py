"""Properties that nobody chose to send, and that hold email addresses or secrets."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow.compute as pc

from transforms.core import fields
from transforms.core.arrays import Flags, Indexes, flags_at, grouped, places_in
from transforms.core.columns import texts
from transforms.core.columns.column import Entries
from transforms.core.columns.kinds import INT, NESTED, WORDS
from transforms.core.doubts import Doubt
from transforms.core.emails import has_email
from transforms.core.event_table import EventTable
from transforms.core.names import fold, snake
from transforms.core.tally import Tally
from transforms.events.validation.properties import with_operands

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
_SAMPLED_VALUES = 12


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


def _is_card(text: str) -> bool:
    digits = text.replace(" ", "").replace("-", "") if len(text) < 20 else ""
    if not _CARD.fullmatch(digits):
        return False
    doubled = "".join(str(int(digit) * 2) for digit in digits[-2::-2])
    return sum(map(int, doubled + digits[::-2])) % 10 == 0  # Luhn's check


def look_for_leaks(table: EventTable, named: frozenset[str] | None, tally: Tally) -> None:
    """`named` are the properties that have rules, or None if only unnamed columns can be in doubt.

    An address that someone put into an object of properties is meant to be there. A secret is not.
    """

    def is_open(key: str) -> bool:
        if named is None:
            return fold(key) in table.unnamed_columns
        return fold(key) not in named

    for block in fields.PROPERTY_BLOCKS if table.unnamed_columns or named is not None else ():
        entries = table[block].entries()
        entries = with_operands(entries.only(~entries.keys.is_among("$unset", "$clearAll")))
        entries = entries.only(entries.keys.test(is_open))
        is_secret = _are_named_secrets(entries)
        tally.sure_subjects.update(entries.keys.take(places_in(is_secret)).distinct()[0])
        _doubt(table, SECRETS, entries.only(is_secret))
        _look_at_values(table, entries.only(~is_secret))


def _are_named_secrets(entries: Entries) -> Flags:
    """By their own name, or by a key inside them."""
    _, keys, values = entries
    named = values.where(keys.test(is_secret_name))
    found = named.test(lambda one: one is not None and str(one).lower() not in _NO_SECRET)
    if values.may_be(NESTED | WORDS):
        suspects = values.where(values.test_json(_may_name_secrets))
        at = places_in(suspects.is_given())
        for place, text in zip(at.tolist(), texts.to_list(suspects.take(at).json()), strict=True):
            found[place] |= names_a_secret(text.decode())
    return found


def _may_name_secrets(written: texts.Texts) -> Flags:
    """By their JSON, for objects and lists, and for texts that hold one."""
    data, offsets = texts.buffer_of(written)
    firsts = data.take(offsets[:-1], mode="clip")
    openings = np.where(firsts == ord('"'), data.take(offsets[:-1] + 1, mode="clip"), firsts)
    at = places_in((openings == ord("{")) | (openings == ord("[")))
    matches = pc.match_substring_regex(written.take(at), _MAY_NAME_A_SECRET)
    return flags_at(at[texts.as_flags(matches)], len(written))


def _look_at_values(table: EventTable, entries: Entries) -> None:
    """A few values of each property tell whether all of its values are worth a look."""
    entries = entries.only(entries.values.are(WORDS | INT))
    sample = entries.take(_spread_over(entries.keys.distinct()[1]))
    suspects = sample.keys.take(places_in(sample.values.test(sensitive_kind))).distinct()[0]
    entries = entries.only(entries.keys.is_among(*suspects))
    kinds = entries.values.map(sensitive_kind)
    _doubt(table, SECRETS, entries.only(kinds.is_among(SECRETS)))
    is_column = entries.keys.test(lambda key: fold(key) in table.unnamed_columns)
    _doubt(table, EMAILS, entries.only(kinds.is_among(EMAILS) & is_column))


def _spread_over(codes: Indexes) -> Indexes:
    """A few places for each code, evenly spaced among all that it has."""
    counts = np.bincount(codes)
    order = np.argsort(codes.astype(np.min_scalar_type(len(counts))), kind="stable")
    steps = np.arange(_SAMPLED_VALUES) * counts[:, None] // _SAMPLED_VALUES
    return order.take(np.unique((np.cumsum(counts) - counts)[:, None] + steps))


def _doubt(table: EventTable, kind: str, entries: Entries) -> None:
    names, codes = entries.keys.distinct()
    for code, at in grouped(codes):
        table.doubt(flags_at(entries.rows[at], len(table)), Doubt(kind, names[code]))
