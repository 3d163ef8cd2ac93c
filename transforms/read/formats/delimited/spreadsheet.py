"""Undoing what a spreadsheet's locale does to a file: its code page and its decimal commas."""

import re

from transforms.core.errors import Refused

_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[\x80-\udc7f\udd00-\U0010ffff]")
# Western text has accents between plain letters. Runs of them mean another alphabet.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xfe\xff]{2}|[\x81\x8d\x8f\x90\x9d]|\xc3[^A-Za-z]")
_COMMA_DECIMAL = re.compile(r"[-+]?(\d+|\d{1,3}([. \xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")
_GROUPED_INTEGER = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_TO_POINT = str.maketrans(",", ".", ". \xa0\u202f")


def may_be_windows_1252(head: str) -> bool:
    """A file that has any valid UTF-8 beyond ASCII is UTF-8, with some damage."""
    return not _DECODED.search(head)


def has_undecoded_bytes(text: str) -> bool:
    return bool(_UNDECODED.search(text))


def from_windows_1252(cells: list[str], allowed: bool) -> list[str]:
    """Decode again cells that were not UTF-8, unless Windows-1252 is implausible for them."""
    encoded = [cell.encode(errors="surrogateescape") for cell in cells]
    if not allowed or any(map(_DECODED.search, cells)) or any(map(_NOT_WESTERN.search, encoded)):
        raise Refused(
            "invalid_encoding",
            "The line is not valid UTF-8. Name the file's encoding, as in --encoding cp1252 or "
            "--encoding shift_jis, or save it as UTF-8.",
        )
    return [cell.decode("cp1252") for cell in encoded]


class DecimalCommas:
    """Rewrites 1.234,5 as 1234.5. A bare 1.234 is 1234 only in a column with decimal commas."""

    def __init__(self, sample: list[list[str]]) -> None:
        self.numeric_columns = {
            index
            for cells in sample
            for index, cell in enumerate(cells)
            if _COMMA_DECIMAL.fullmatch(cell.strip())
        }

    def rewritten(self, cells: list[str]) -> list[str]:
        return [
            cell.translate(_TO_POINT)
            if ("," in cell and _COMMA_DECIMAL.fullmatch(cell))
            or (index in self.numeric_columns and _GROUPED_INTEGER.fullmatch(cell))
            else cell
            for index, cell in enumerate(cells)
        ]
