"""Comparing and quoting the names and values that people type."""

import difflib
import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache

from xxhash import xxh32_intdigest

_DECORATION = re.compile(r"[\s_$.\-\ufeff\u200b]+")
_SHOWN_CHARACTERS = 80
_LISTED_NAMES = 40
TYPO_SIMILARITY = 0.8


@lru_cache(maxsize=20_000)
def fold(name: str) -> str:
    """Reduce a name to its letters and digits: `User ID`, `userId` and `user_id` give `userid`."""
    return _DECORATION.sub("", name).casefold()


@lru_cache(maxsize=20_000)
def name_code(name: str) -> int:
    """Give 32 bits that stand for a name, where a run must carry it with each event."""
    return xxh32_intdigest(name.encode(errors="backslashreplace"))


def snake(name: str) -> str:
    """Write a name in snake case: `User ID` and `userId` both become `user_id`."""
    return re.sub(r"(?<=[a-z\d])(?=[A-Z])|\W+", "_", name).lower().strip("_")


@dataclass(frozen=True)
class NamePatterns:
    """Names as people list them. Case and punctuation do not count, and `*` is any text.

    >>> wanted = NamePatterns(("user id", "page_*"))
    >>> [name in wanted for name in ("userId", "page_title", "Page Path", "pageviews")]
    [True, True, True, False]
    """

    given: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.given)

    def __contains__(self, name: str) -> bool:
        whole, patterns = self._parts
        return fold(name) in whole or any(_fits(name, pattern) for pattern in patterns)

    @cached_property
    def _parts(self) -> tuple[set[str], list[str]]:
        patterns = [one for one in self.given if "*" in one]
        return {fold(one) for one in self.given if one not in patterns}, patterns

    def unmatched(self, names: Collection[str]) -> list[str]:
        """List the given names and patterns that fit none of these names."""
        alone = ((one, NamePatterns((one,))) for one in self.given)
        return [one for one, fits in alone if not any(name in fits for name in names)]


NO_NAMES = NamePatterns()


@lru_cache(maxsize=20_000)
def _fits(name: str, pattern: str) -> bool:
    glob = re.sub(r"[?\[]", r"[\g<0>]", pattern.casefold())
    return fnmatchcase(name.casefold(), glob) or fnmatchcase(snake(name), glob)


def as_yaml(text: str) -> str:
    """A name or a text as a mapping file must write it."""
    is_plain = re.fullmatch(r"[A-Za-z_]\w*", text) and text.lower() not in ("true", "false", "null")
    return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_fold = {fold(candidate): candidate for candidate in known}
    matches = difflib.get_close_matches(fold(name), by_fold, n=1, cutoff=cutoff)
    return by_fold[matches[0]] if matches else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(known)
    match = nearest(name, known)
    return f"Did you mean {match!r}?" if match else f"Choose from: {listed(known)}."


def listed(names: Iterable[str], longest: int = _SHOWN_CHARACTERS) -> str:
    names = list(names)
    more = len(names) - _LISTED_NAMES
    shown = ", ".join(name[:longest] for name in names[:_LISTED_NAMES])
    return f"{shown} and {more} more" if more > 0 else shown


def show(value: object) -> str:
    """A short quotation of a value, for a message."""
    text = repr(value[:_SHOWN_CHARACTERS] if isinstance(value, str | bytes) else value)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."
