"""Text that looks like an email address, also as a URL spells it."""

import re

AT_SIGNS = (b"@", b"%40", b"%2540")
HIDDEN = "(email)"

_AT = "(?:@|%40|%2540)"
# Not an image for a dense screen, as logo@2x.png is.
_DOMAIN = r"(?:[\w-]{1,63}\.){1,9}(?!(?i:png|jpe?g|gif|webp|avif|svg)\b)[^\W\d_]{2,63}"
_FROM_ITS_SIGN = re.compile(rf"{_AT}(?:(?<=\w@)|(?<=\w%40)|(?<=\w%2540)){_DOMAIN}")
_WHOLE = re.compile(rf"[\w.+%'-]{{0,200}}\w{_AT}{_DOMAIN}")


def has_email(text: str) -> bool:
    return bool(_FROM_ITS_SIGN.search(text))


def without_emails(text: str) -> str:
    return _WHOLE.sub(_hidden, text) if has_email(text) else text


def _hidden(found: re.Match[str]) -> str:
    return "'" * found[0].startswith("'") + HIDDEN
