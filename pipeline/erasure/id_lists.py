"""A file of ids: one on each line, a JSON list, or a table with columns of ids."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.dead_letters import DeadLetter, place_of
from ampfill.transforms.core.errors import Refused, UsageError
from ampfill.transforms.core.fields import PLACEHOLDER_IDS
from ampfill.transforms.core.names import fold, listed, show
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.events.people.audience import is_id_name
from ampfill.transforms.events.values.conversions import without_padding
from ampfill.transforms.events.values.ids import id_text
from ampfill.transforms.read.files.ranges import FileRange, read_range
from ampfill.transforms.read.formats.file_part import ReadSettings, parsed
from ampfill.transforms.read.formats.registry import FORMATS, detect
from ampfill.transforms.read.streams.archives import is_tar, is_zip
from ampfill.transforms.read.streams.compression import decompressed
from ampfill.transforms.read.streams.stream import Damaged, StoredFile, Stream, Unreachable, is_utf8
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.storage import Entry

_DELIMITER = re.compile("[,;\t]")
_QUOTED = re.compile(r"""=?"((?:[^"]|"")*)"|'([^']*)'""")
_NOTE = re.compile(r"#\s|sep=|```")
_HEADERS = ("user_id", "device_id")
_LINES_ABOVE_A_HEADER = 20
_ZIP_OR_WORKBOOK = (b"PK", b"\xd0\xcf")
_LONGEST_ID = 1_024
_NAME_THEM = "Put one id on each line, or name the columns of ids user_id and device_id."


@dataclass
class IdList:
    keeps_scientific: bool
    ids: set[str] = field(default_factory=set)
    placeholders: set[str] = field(default_factory=set)
    """The words, such as `null`, that were passed over because many people's rows have them."""
    columns: set[str] = field(default_factory=set)

    def read(self, entry: Entry) -> None:
        """Add a file's ids.

        Any doubt raises UsageError, as a misread line leaves someone unprotected.
        """
        try:
            values = _listed_values(entry.path)
            for value in self._cells(entry) if values is None else values:
                self._add(value)
        except (OSError, Damaged, Unreachable) as error:
            cause = storage.explain(error.__cause__ or error)
            raise UsageError(f"Cannot read {entry.path}: {cause}.") from None
        except Refused as refusal:
            raise UsageError(f"In {entry.path}, {refusal.message}") from None
        except UsageError as error:
            raise UsageError(f"{entry.path}: {error}") from None

    def _add(self, value: Any) -> None:
        for one in value if isinstance(value, list) else [value]:
            bare = without_padding(one) if isinstance(one, str) else one
            text = id_text("an id", bare, self.keeps_scientific)
            if text and len(text) > _LONGEST_ID:
                raise UsageError(f"{show(text)} is too long to be an id. {_NAME_THEM}")
            if text:
                (self.placeholders if text.lower() in PLACEHOLDER_IDS else self.ids).add(text)

    def _cells(self, entry: Entry) -> Iterator[Any]:
        may_lack_header = storage.read(entry.path, size=2) in _ZIP_OR_WORKBOOK
        for item in parsed(read_range(FileRange(entry.path, entry.size, 0), ReadSettings())):
            if isinstance(item, DeadLetter):
                place = (
                    place_of(item.origin, item.position).removeprefix(item.origin.file).strip()
                    or "it"
                )
                raise UsageError(f"Cannot read {place}. {item.message}")
            if isinstance(item, RowSet):
                names = list(dict.fromkeys([*item.columns, *(k for row in item.rows for k in row)]))
                for name in _id_columns(names):
                    self.columns.add(name)
                    yield from (row.get(name) for row in item.rows)
                if may_lack_header and len(names) == 1 and not _is_heading(names[0]):
                    yield from names


def _is_heading(text: str) -> bool:
    name = fold(text).removesuffix("s")
    return is_id_name(name) or (name.endswith("id") and name.isalpha() and _is_spaced(text))


def _is_spaced(text: str) -> bool:
    """Whether `id` is a word of its own, as in `customer_id` and `CustomerId`, but not `david`."""
    return bool(re.search(r"(?:^|[\s_-])(?i:ids?)$|[a-z]I[dD]s?$", text.strip()))


def _id_columns(names: list[str]) -> list[str]:
    """Choose the columns with people's ids. A table may have others, such as a request's."""
    known = [name for name in names if is_id_name(fold(name).removesuffix("s"))]
    others = [name for name in names if name not in known and _is_heading(name)]
    has_only_emails = all("email" in fold(name) for name in known)
    if len(names) > 1 and (not known or (others and has_only_emails)):
        raise UsageError(f"It is not clear which of {listed(names)} hold the ids. {_NAME_THEM}")
    return known or names


def _listed_values(path: str) -> list[Any] | None:
    """Read a file of one id a line, or a JSON list of ids. A table gives None."""
    with storage.open_raw(path) as raw:
        stream = decompressed(Stream((file := StoredFile(raw)).read, file))
        if is_zip(stream) or is_tar(stream):
            return None
        if not stream.head:
            return list(stream.read())  # Raises if it is empty because it broke.
        found, stream = detect(stream, ReadSettings())
        if not found.is_text:
            return None
        data = b"".join(iter(stream.read, b""))
    text = data.decode("utf-8" if is_utf8(data) else "cp1252", "replace")
    with contextlib.suppress(ValueError):
        values = jsontext.loads(text) if text.lstrip().startswith("[") else None
        if isinstance(values, list) and not any(isinstance(one, dict) for one in values):
            return values
    lines = [line.strip(" \t,;\0\x1a\ufeff\xa0") for line in re.split("[\r\n]+", text)]
    lines = [line for line in lines if line and not _NOTE.match(line)]
    is_json = found is not FORMATS["csv"] and bool(re.search(r'\{\s*"', text))
    if is_json or any(map(_is_header, lines[:_LINES_ABOVE_A_HEADER])):
        return None
    return _ids_on(lines)


def _is_header(line: str) -> bool:
    cells = [cell.strip(" \"'") for cell in re.split("[,;\t|]", line)]
    return len(cells) > 1 and any(map(_is_heading, cells))


def _ids_on(lines: list[str]) -> list[str]:
    ids = []
    for line in lines:
        if quoted := _QUOTED.fullmatch(line) if line[0] in "=\"'" else None:
            line = quoted[2] if quoted[1] is None else quoted[1].replace('""', '"')
        elif _DELIMITER.search(line) or line.startswith('"'):
            raise UsageError(
                f"The line {show(line)} has several cells, or an open quote. {_NAME_THEM} "
                "If it is one id, put it in double quotes."
            )
        ids.append(line)
    # A header may lie under a title, and come again where files were joined.
    return [one for at, one in enumerate(ids) if not (one in _HEADERS if at else _is_heading(one))]
