"""The formats, and telling them apart by content."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from transforms.core.errors import UsageError
from transforms.read.formats import orc
from transforms.read.formats.avro import reader as avro
from transforms.read.formats.delimited import reader as delimited
from transforms.read.formats.file_part import FilePart, Item, ReadSettings
from transforms.read.formats.flags import FOR_SOME_FORMATS
from transforms.read.formats.json import array as jsonarray
from transforms.read.formats.json import lines as jsonlines
from transforms.read.formats.json.framing import preamble_of, wrapped_rows_at
from transforms.read.formats.parquet import reader as parquet
from transforms.read.formats.workbook import reader as workbook
from transforms.read.streams.stream import Stream
from transforms.read.streams.text import as_utf8, known_encoding


class Format(NamedTuple):
    name: str
    recognises: Callable[[bytes], bool]
    read: Callable[[Stream, FilePart], Iterator[Item]]
    is_text: bool = False
    splits: bool = False
    """Whether several workers can each read a range of one file."""
    flags: Collection[str] = ()
    """The flags in FOR_SOME_FORMATS that this format uses."""


_IN_ORDER_OF_TRIAL = (
    Format("avro", avro.recognises, avro.read, splits=True),
    Format("parquet", parquet.recognises, parquet.read, splits=True),
    Format("orc", orc.recognises, orc.read),
    Format("excel", workbook.recognises, workbook.read, flags=workbook.FLAGS),
    Format(
        "jsonl",
        jsonlines.recognises,
        jsonlines.read,
        is_text=True,
        splits=True,
        flags=("encoding", "dialect"),
    ),
    Format("json", jsonarray.recognises, jsonarray.read, is_text=True, flags=("encoding",)),
    Format(
        "csv",
        delimited.recognises,
        delimited.read,
        is_text=True,
        flags={*FOR_SOME_FORMATS} - {"sheet"},
    ),
)
FORMATS = {one.name: one for one in _IN_ORDER_OF_TRIAL}

_FOREIGN = {
    (0, b"%PDF"): "a PDF document",
    (0, b"ARROW1"): "an Arrow file",
    (0, b"SQLite format"): "a SQLite database (pass it as --database sqlite:///PATH)",
}


def detect(stream: Stream, settings: ReadSettings) -> tuple[Format, Stream]:
    """The stream's format, and the stream to read it from."""
    is_delimited = settings.columns or settings.delimiter
    named = FORMATS.get(settings.format or "")
    for candidate in [named] if named else FORMATS.values():
        if not candidate.is_text and (named or candidate.recognises(stream.head)):
            return candidate, stream
    foreign = [what for (at, magic), what in _FOREIGN.items() if stream.head.startswith(magic, at)]
    if foreign and not named and b"\0" in stream.head:
        raise unsupported(foreign[0])
    text = as_utf8(stream, known_encoding(stream.head, settings.encoding))
    if text.head[:2].count(0) == 1 and text.head[2:4].count(0) == 1:
        raise UsageError(
            "It is not UTF-8 text. If it is UTF-16 with no byte-order mark, pass --encoding "
            f"utf-16-{'le' if text.head[0] else 'be'}."
        )
    head = text.head[len(preamble_of(text.head)) :]
    if not (named or is_delimited or settings.keeps_wrapper) and wrapped_rows_at(head):
        return FORMATS["json"], text
    for candidate in [named] if named else [FORMATS["csv"]] if is_delimited else FORMATS.values():
        if candidate.is_text and (named or candidate.recognises(head)):
            return candidate, text
    raise unsupported("binary data")


def unsupported(what: str) -> UsageError:
    return UsageError(
        f"It is {what}, which ampfill does not read. Unpack it, or export it as JSON Lines, Avro, "
        "Parquet or CSV."
    )
