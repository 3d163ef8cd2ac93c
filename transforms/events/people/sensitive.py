"""Properties that nobody chose to send, and that hold email addresses or secrets."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow.compute as pc

from transforms.core.arrays import Flags, Indexes, flags_at, grouped, numbered, places_in
from transforms.core.columns import texts
from transforms.core.columns.column import Column
from transforms.core.columns.kinds import NESTED
from transforms.core.doubts import Doubt
from transforms.core.emails import has_email
from transforms.core.event_table import EventTable
from transforms.core.names import fold, snake
from transforms.core.tally import Tally
from transforms.events.validation.properties import Properties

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


def look_for_leaks(
    table: EventTable, properties: Properties, named: frozenset[str] | None, tally: Tally
) -> None:
    """`named` are the properties that have rules, or None if only unnamed columns can be in doubt.

    An address that someone put into an object of properties is meant to be there. A secret is not.
    """
    entries, names, codes = properties

    def having(test: Callable[[str], object]) -> Flags:
        return np.fromiter(map(test, names), bool, len(names))

    is_column = having(lambda name: fold(name) in table.unnamed_columns)
    is_open = is_column if named is None else having(lambda name: fold(name) not in named)
    if not is_open.any():
        return
    is_secret = _hold_secrets(entries.values, having(is_secret_name)[codes])
    for name, rows in _by_name(properties, places_in(is_secret & is_open[codes])):
        tally.sure_subjects.add(name)
        table.doubt(flags_at(rows, len(table)), Doubt(SECRETS, name))
    # A few values of each property tell whether all of its values are worth a look.
    sample = _spread_over(codes, len(names))
    sample = sample[is_open[codes[sample]]]
    odd = sample[entries.values.take(sample).without(NESTED).test(sensitive_kind)]
    at = places_in(flags_at(codes[odd], len(names))[codes]) if len(odd) else odd
    kinds = entries.values.take(at).without(NESTED).map(sensitive_kind)
    for kind, applies in ((SECRETS, True), (EMAILS, is_column[codes[at]])):
        for name, rows in _by_name(properties, at[kinds.is_among(kind) & applies]):
            table.doubt(flags_at(rows, len(table)), Doubt(kind, name))


def _by_name(properties: Properties, at: Indexes) -> Iterator[tuple[str, Indexes]]:
    """The rows of these entries."""
    for code, some in grouped(properties.codes[at]):
        yield properties.names[code], properties.entries.rows[at[some]]


def _hold_secrets(values: Column, is_named_so: Flags) -> Flags:
    """By their own name, or by a key inside them."""
    found, at = np.zeros(len(values), bool), places_in(is_named_so)
    found[at] = values.take(at).test(lambda value: str(value).lower() not in _NO_SECRET)
    at = places_in(values.test_json(_may_name_secrets))
    for place, text in zip(at.tolist(), texts.to_list(values.take(at).json()), strict=True):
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


def _spread_over(codes: Indexes, count: int) -> Indexes:
    """For each of so many codes, one of its places in each of a few equal stretches."""
    stretches = np.arange(len(codes)) // (len(codes) // _SAMPLED_VALUES + 1)
    return numbered(stretches * count + codes, _SAMPLED_VALUES * count)[0]
