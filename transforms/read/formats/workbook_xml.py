"""Where a sheet shows something other than what calamine reads, from the workbook's own XML."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

Place = tuple[int, int]
"""A row and a column, each from 0."""


_LITERAL = r'"[^"]*"|\\.|[-+/() :]'
_ZERO_FILLED = re.compile(rf"(?:{_LITERAL}|#)*0(?:{_LITERAL})*0(?:{_LITERAL}|0)*")
_ADDRESS = re.compile(r"([A-Z]{1,3})(\d{1,7})")
_ODD_CELL = re.compile(rb"""t=["']e["']|[<:]f[ >/]""")
_CHUNK_BYTES = 1_000_000


@dataclass
class SheetDisplay:
    texts: dict[Place, str] = field(default_factory=dict)
    """Whole numbers that a format fills with zeros, as codes are."""
    unread: list[Place] = field(default_factory=list)
    """Errors, and formulas that were never computed."""
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    """The first and the last cell of each block that calamine does not report."""


def display_of(file: Any, sheet: str) -> SheetDisplay | None:
    """Read what a sheet displays. Binary formats and unreadable XML give None."""
    try:
        with zipfile.ZipFile(file) as archive:
            if "content.xml" in archive.namelist():
                with archive.open("content.xml") as content:
                    return _of_opendocument(content, sheet)
            return _of_excel(archive, sheet)
    except (zipfile.BadZipFile, ElementTree.ParseError, LookupError, ValueError):
        return None


def _of_excel(archive: zipfile.ZipFile, sheet: str) -> SheetDisplay:
    book, display = ElementTree.fromstring(archive.read("xl/workbook.xml")), SheetDisplay()
    path, formats = _path_of(archive, book, sheet), _zero_filled_formats(archive)
    if not (formats or _has_odd_cells(archive, path)):
        return display
    # Programs that write formulas without computing them ask for this, and store 0.
    is_stale = any(one.get("fullCalcOnLoad") in ("1", "true") for one in book.iter())
    with archive.open(path) as content:
        for place, cell in _excel_cells(content):
            value, kind = cell.findtext("{*}v") or "", cell.get("t", "n")
            is_uncomputed = not value or (is_stale and value == "0")
            if kind == "e" or (cell.find("{*}f") is not None and kind != "str" and is_uncomputed):
                display.unread.append(place)
            elif kind == "n" and value.isdecimal() and cell.get("s") in formats:
                display.texts[place] = _filled_with_zeros(value, formats[cell.attrib["s"]])
    return display


def _path_of(archive: zipfile.ZipFile, book: Element, sheet: str) -> str:
    [entry] = (one for one in book.iterfind(".//{*}sheet") if one.get("name") == sheet)
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    [target] = (one.attrib["Target"] for one in links if one.get("Id") == _attributes(entry)["id"])
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")


def _zero_filled_formats(archive: zipfile.ZipFile) -> dict[str, str]:
    """Find the formats that fill numbers with zeros, by the number of their cell style."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    codes = {
        one.get("numFmtId"): one.get("formatCode", "").partition(";")[0]
        for one in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    used = (codes.get(one.get("numFmtId"), "") for one in styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(n): code for n, code in enumerate(used) if _ZERO_FILLED.fullmatch(code)}


def _has_odd_cells(archive: zipfile.ZipFile, path: str) -> bool:
    """Whether a sheet's XML is worth parsing. This search takes a small part of that time."""
    with archive.open(path) as content:
        before = b""
        while chunk := content.read(_CHUNK_BYTES):
            if _ODD_CELL.search(before + chunk):
                return True
            before = chunk[-8:]
    return False


def _excel_cells(content: IO[bytes]) -> Iterator[tuple[Place, Element]]:
    number = 0
    for _, row in ElementTree.iterparse(content):
        if row.tag.rpartition("}")[2] != "row":
            continue
        number, column = int(row.get("r", number + 1)), 0
        for cell in row:
            address = _ADDRESS.fullmatch(cell.get("r", ""))
            column = _column_number(address[1]) if address else column + 1
            yield (number - 1, column - 1), cell
        row.clear()


def _column_number(letters: str) -> int:
    return sum((ord(one) - ord("A") + 1) * 26**n for n, one in enumerate(reversed(letters)))


def _filled_with_zeros(digits: str, code: str) -> str:
    """Fill a format's places with digits from the right. The first takes all that are left."""
    parts, left = re.findall(rf"{_LITERAL}|.", code), digits
    first = min(n for n, part in enumerate(parts) if part in ("0", "#"))
    for n, part in reversed(list(enumerate(parts))):
        if part in ("0", "#"):
            taken = left if n == first else left[-1:]
            parts[n], left = taken or part.strip("#"), left[: len(left) - len(taken)]
        else:
            parts[n] = part[1:-1] if part.startswith('"') else part[-1]
    return "".join(parts)


def _of_opendocument(content: IO[bytes], sheet: str) -> SheetDisplay:
    display, is_wanted, number = SheetDisplay(), False, 0
    for when, element in ElementTree.iterparse(content, ("start", "end")):
        tag = element.tag.rpartition("}")[2]
        if (when, tag) == ("start", "table"):
            is_wanted, number = _attributes(element).get("name") == sheet, 0
        elif (when, tag) == ("end", "table-row"):
            rows = range(number, number + int(_attributes(element).get("number-rows-repeated", 1)))
            if is_wanted:
                _note_opendocument_row(element, rows, display)
            number = rows.stop
            element.clear()
    return display


def _note_opendocument_row(row: Element, rows: range, display: SheetDisplay) -> None:
    columns = range(0)
    for cell in row:
        given, text = _attributes(cell), "".join(cell.itertext()).strip()
        columns = range(columns.stop, columns.stop + int(given.get("number-columns-repeated", 1)))
        height, width = (int(given.get(f"number-{way}-spanned", 1)) for way in ("rows", "columns"))
        is_error = "error" in (value for name, value in cell.items() if name.endswith("value-type"))
        if is_error or ("formula" in given and "value-type" not in given):
            display.unread += [(down, columns[0]) for down in rows]
        elif text and height * width > 1:
            first = rows[0], columns[0]
            display.merged.append((first, (first[0] + height - 1, first[1] + width - 1)))
        elif re.fullmatch(r"0[-\d ]+", text) and given.get("value", "").isdecimal():
            display.texts |= {(down, across): text for down in rows for across in columns}


def _attributes(element: Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}
