"""A test of a whole column passes only what the rule for one value would leave as it is."""

import csv
import io
import json
import os
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from xxhash import xxh3_128_hexdigest

from ampfill.transforms.core import fields, jsontext
from ampfill.transforms.core.columns import canonical, texts
from ampfill.transforms.core.columns.column import column_of, nulls
from ampfill.transforms.core.columns.scope import Scope
from ampfill.transforms.events.encoder import Encoder
from ampfill.transforms.events.insert_ids import derive_all
from ampfill.transforms.events.validator import Cleaners
from ampfill.transforms.events.values.times import TimeReader, read_times
from ampfill.transforms.read.files.ranges import FileRange, read_range
from ampfill.transforms.read.formats.delimited import reader
from ampfill.transforms.read.formats.delimited.dialects import Quoted
from ampfill.transforms.read.formats.file_part import ReadSettings, parsed
from tests.random_rows import ODD_FLOATS, ODD_INTEGERS, ODD_TEXTS, ODD_VALUES
from tests.support import Mapped, event_settings, jsonl, one_by_one, read, row, write
from tests.transforms.read.formats.test_formats import parquet

SCALARS = st.sampled_from(
    [None, True, *ODD_TEXTS, *ODD_INTEGERS, *ODD_FLOATS, "a\\", '.0}"', "a\x1f"]
)
KEYS = st.sampled_from(["a", "b", "$set", "$unset"])
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3)
)


@pytest.mark.parametrize("name", sorted(set(fields.FIELDS) - set(fields.TEXT_FIELDS[2:])))
def test_a_field_is_cleaned_as_if_every_value_were_looked_at(name, monkeypatch):
    values = [*ODD_TEXTS, *ODD_INTEGERS, *ODD_FLOATS, *ODD_VALUES, "a\x1f", "\u2003a"]
    rows = [row(0, **{name: one}) for value in values for one in (value, {"key": value})]
    quick = Mapped(rows)
    monkeypatch.setattr(Cleaners, "_are_clean", lambda _, name, column: np.zeros(len(column), bool))
    flaws_of = canonical.flaws_of
    monkeypatch.setattr(canonical, "flaws_of", lambda *given: flaws_of(*given) | canonical.DOUBTFUL)
    plain = Mapped(rows)
    assert (quick.encoded, quick.reasons) == (plain.encoded, plain.reasons)
    assert quick.warnings == plain.warnings


@pytest.mark.parametrize("content", [jsonl, parquet])
@pytest.mark.parametrize("name", ["device_id", "user_id", "insert_id", "city", "price", "time"])
def test_text_in_a_files_buffers_is_cleaned_as_python_text_is(name, content):
    # Without any that needs an escape, as those are written anew.
    rows = [row(0, **{name: one}) for one in ODD_TEXTS if json.dumps(one) == f'"{one}"']
    path, plain = write("f", content(rows)), Mapped(rows)
    [found] = parsed(read_range(FileRange(path, os.path.getsize(path), 0), ReadSettings()))
    events, letters, tally = Encoder(event_settings()).encode(found)
    assert one_by_one(events) == plain.encoded
    assert ([one.reason for one in letters], tally.warnings) == (plain.reasons, plain.warnings)


CLOCKS = st.from_regex(
    r"\A(19|20|22)[0-9]{2}-[01][0-9]-[0-3][0-9][T ][0-2][0-9]:[0-6]0:[0-6]9(\.[0-9]{1,10})?"
    r"(Z| UTC|[-+][0-2][0-9](:[03]0)?)?\Z"
)
EPOCHS = st.integers(-(2**64), 2**64) | st.integers(0, 18).map(lambda digits: 10**digits)


@given(
    st.lists(CLOCKS | EPOCHS | EPOCHS.map(str) | SCALARS, max_size=5),
    st.sampled_from([None, "s", "ms", "us", "ns", "excel"]),
    st.sampled_from(["UTC", "Asia/Tokyo"]),
)
def test_times_are_read_as_one_by_one(values, unit, zone):
    results = []
    for read_all in (read_times, lambda scope, times, column: scope.each(times.millis, column)):
        scope = Scope(len(values))
        found = read_all(scope, TimeReader(zone, unit=unit, warn=scope.warn), column_of(values))
        messages = {row: refusal.message for row, refusal in scope.refusals.items()}
        results.append((found.to_list(), messages, scope.warn.tally.taken_as_utc))
    assert results[0] == results[1]


@given(st.lists(VALUES, min_size=1, max_size=4))
def test_an_ids_text_loses_point_zero_only_in_numbers(values):
    written = [jsontext.canonical({"a": value}) for value in values]
    pattern = rb'("(?:[^"\\]|\\.)*")|\.0(?=[,}\]])'
    plain = [re.sub(pattern, lambda found: found[1] or b"", text) for text in written]
    derived = derive_all(texts.texts_of(written), nulls(len(values)))
    assert derived.to_list() == list(map(xxh3_128_hexdigest, plain))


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
        patch.setattr(reader, "block_bytes", lambda head: 24)
        quick = read("f")
        patch.setattr(Quoted, "ends_every_line", lambda dialect, block: False)
        plain = read("f")
    assert (quick.rows, quick.letters, set(quick.warnings)) == (
        plain.rows,
        plain.letters,
        set(plain.warnings),
    )
