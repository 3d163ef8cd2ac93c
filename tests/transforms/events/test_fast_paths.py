"""Each quick way gives the same bytes, letters and counts as the plain one."""

import csv
import io
import re

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from xxhash import xxh3_128_hexdigest

from benchmarks import vendors
from tests.support import SAMPLES, T0, Mapped, event_settings, needs_samples, read, row, write
from transforms.core import dead_letters, jsontext
from transforms.core.chunk import unpack
from transforms.core.records import Unparsed
from transforms.core.tally import Tally
from transforms.events import shortcuts
from transforms.events.encoder import Encoder
from transforms.events.encoding.insert_id import derive
from transforms.events.validation import validator
from transforms.read.files.ranges import FileRange, read_range
from transforms.read.formats.delimited.dialects import Quoted
from transforms.read.formats.file_part import ReadSettings
from transforms.read.streams import stream

TEXTS = st.sampled_from(
    [None, "", " ", "(not set)", "null", "IOS", 'é"x', " padded ", "1.0,", "x" * 1_100]
)
NUMBERS = st.sampled_from([None, 0, -3, 1_700_000_000, 2**53])
FLOATS = st.sampled_from([None, 0.0, 5.0, -1.25, 1e20])
NAMES = st.sampled_from(["ga_session_id", "currency", "browser", "items", "a", "$set"])


def values_of(kind):
    if pa.types.is_struct(kind):
        fields = {one.name: values_of(one.type) for one in kind}
        return st.fixed_dictionaries(
            {"key": NAMES} if "key" in fields else {},
            optional={k: v for k, v in fields.items() if k != "key"},
        )
    if pa.types.is_list(kind):
        return st.none() | st.lists(
            values_of(kind.value_type), max_size=3, unique_by=lambda one: one.get("key", id(one))
        )
    return {pa.string(): TEXTS, pa.int64(): NUMBERS, pa.float64(): FLOATS}[kind]


GA4_ROWS = st.builds(
    dict.__or__,
    values_of(pa.struct(vendors.GA4_SCHEMA)),
    st.fixed_dictionaries(
        {
            "event_name": st.sampled_from(["purchase", "refund", "page_view"]),
            "user_id": st.sampled_from([None, "", "user-1", "unknown"]),
            "user_pseudo_id": st.just("device-1"),
            "event_timestamp": st.integers(T0 * 1000, T0 * 1000 + 5_000),
        }
    ),
)


def both_ways(path, **settings):
    results = []
    for is_plain in (False, True):
        encoder, made, total = Encoder(event_settings(ordered=True, **settings)), [], Tally()
        items = list(read_range(FileRange(str(path), 0, 0), ReadSettings()))
        for item in items:  # An event type's first row always goes the plain way, as a sample.
            encoder.encode(Unparsed(item.parse))
        for item in items:
            pieces, letters, tally = encoder.encode(Unparsed(item.parse) if is_plain else item)
            events = [event for piece in pieces for event in unpack(piece.data)]
            made.append((events, list(map(dead_letters.to_line, letters))))
            total.merge(tally)
        results.append([*made, total])
    return results


def takes_the_shortcut(path):
    items = read_range(FileRange(str(path), 0, 0), ReadSettings())
    return all(shortcuts.preset_columns(one.columns, event_settings(preset="ga4")) for one in items)


@given(st.lists(GA4_ROWS, min_size=1, max_size=5), st.sampled_from(["batch", "gateway"]))
def test_ga4_by_columns(rows, destination):
    pq.write_table(pa.Table.from_pylist(rows, vendors.GA4_SCHEMA), "f")
    quick, plain = both_ways("f", preset="ga4", destination=destination)
    assert quick == plain
    assert takes_the_shortcut("f")


@needs_samples
def test_the_public_ga4_sample_by_columns():
    path = SAMPLES / "ga4/ga4_events_every5th.parquet"
    quick, plain = both_ways(path, preset="ga4")
    assert quick == plain
    assert takes_the_shortcut(path)


def test_unused_columns_are_not_converted_and_a_letter_still_has_them():
    rows = [row(0, note="kept"), row(1, device_id="abc", note="kept")]
    mapping = "event_type: event_type\ndevice_id: device_id\ntime: time\nkey: [n]"
    for count in (1, 2):
        pq.write_table(pa.Table.from_pylist(rows[:count]), "f")
        quick, plain = both_ways("f", yaml=mapping)
        assert quick == plain
    assert b'"note":"kept"' in quick[0][1][0]


VALUES = st.recursive(
    TEXTS | NUMBERS | FLOATS | st.sampled_from([float("nan"), '"' * 1_100, "a\\", '.0}"']),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
)


@given(st.lists(VALUES, min_size=1, max_size=4))
def test_properties_judged_by_their_text(values):
    rows = [row(n, event_properties=value) for n, value in enumerate(values)]
    rows = [{name: v for name, v in one.items() if name != "n"} for one in rows]
    quick = Mapped(rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(validator, "doubtful_objects", lambda texts, depth: range(len(texts)))
        plain = Mapped(rows)
    assert (quick.encoded, quick.reasons, quick.warnings) == (
        plain.encoded,
        plain.reasons,
        plain.warnings,
    )


@given(VALUES)
def test_an_ids_text_loses_point_zero_only_in_numbers(value):
    text = jsontext.canonical({"a": value})
    plain = re.sub(rb'("(?:[^"\\]|\\.)*")|\.0(?=[,}\]])', lambda found: found[1] or b"", text)
    assert derive(text) == xxh3_128_hexdigest(plain)


CELLS = st.sampled_from(
    ["a", "", " ", "é", "x,y", 'q"q', "NULL", "two\nlines", "kind", "\u2028", "\ufeffa"]
)


@given(
    st.lists(st.lists(CELLS, min_size=2, max_size=4), max_size=12), st.sampled_from(["\n", "\r\n"])
)
def test_delimited_text_in_whole_blocks(records, line_end):
    text = io.StringIO()
    csv.writer(text, lineterminator=line_end).writerows(
        [["kind", "b", "c"], *[["e", "f", "g"]] * 30, *records]
    )
    write("f", text.getvalue())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stream.Stream.read, "__defaults__", (24,))
        quick = read("f")
        patch.setattr(Quoted, "ends_every_line", lambda dialect, block: False)
        plain = read("f")
    assert (quick.rows, quick.letters, set(quick.warnings)) == (
        plain.rows,
        plain.letters,
        set(plain.warnings),
    )
