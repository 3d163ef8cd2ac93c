"""Avro's columns hold what fastavro wrote, whatever the schema."""

import io
import json
from itertools import count

import fastavro
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ampfill.transforms.read.formats.avro.columns import Scanned
from ampfill.transforms.read.formats.avro.decoder import Block, Decoder
from tests.support import read, write
from tests.transforms.read.formats.test_formats import avro

SCALARS = {
    "null": st.none(),
    "boolean": st.booleans(),
    "int": st.integers(-(2**31), 2**31 - 1),
    "long": st.integers(-(2**63), 2**63 - 1) | st.sampled_from([-(2**62), 2**62 - 1, 2**62]),
    "double": st.floats(allow_nan=False, allow_infinity=False),
    "string": st.text(max_size=3) | st.just("é" * 70),
}


@st.composite
def types(draw, depth, named, numbers, kinds=("scalar", "union", "array", "map", "record")):
    """A schema, and the values that fit it. A record may be used again by its name."""
    kind = draw(st.sampled_from(kinds if depth else ["scalar"]))
    if kind == "scalar":
        name = draw(st.sampled_from([*SCALARS, *named]))
        return name, (SCALARS | named)[name]
    if kind == "union":
        inner, values = draw(types(depth, named, numbers, ("array", "map", "record")))
        return ["null", "string", "long", inner], st.none() | st.just("x") | st.just(7) | values
    inner = types(depth - 1, named, numbers)
    if kind == "array":
        items, values = draw(inner)
        return {"type": kind, "items": items}, st.lists(values, max_size=3)
    if kind == "map":
        items, values = draw(inner)
        return {"type": kind, "values": items}, st.dictionaries(st.sampled_from("ab"), values)
    fields = {key: draw(inner) for key in "abc"[: draw(st.integers(0, 3))]}
    name = f"record{next(numbers)}"
    named[name] = st.fixed_dictionaries({key: values for key, (_, values) in fields.items()})
    declared = [{"name": key, "type": schema} for key, (schema, _) in fields.items()]
    return {"type": kind, "name": name, "fields": declared}, named[name]


def assert_holds(column, values):
    assert column.to_list() == values
    assert list(map(json.loads, column.json().to_pylist())) == values
    objects = [one if isinstance(one, dict) else {} for one in values]
    for key in set().union(*objects):
        assert_holds(column.child(key), [one.get(key) for one in objects])
    items = [(n, one) for n, found in enumerate(values) if type(found) is list for one in found]
    assert column.items().rows.tolist() == [row for row, _ in items]
    if items:
        assert_holds(column.items().values, [item for _, item in items])


@given(st.data())
def test_columns_hold_what_was_written(data):
    schema, values = data.draw(types(4, {}, count(), ["record"]))
    groups = data.draw(st.lists(st.lists(values, min_size=1, max_size=3), min_size=1, max_size=3))
    decoder, blocks = Decoder(json.dumps(schema).encode()), []
    for rows in groups:
        file = io.BytesIO()
        for row in rows:
            fastavro.schemaless_writer(file, schema, row)
        blocks.append(Block(file.getvalue(), len(rows)))
        blocks[-1].scan(decoder)
    assert_holds(Scanned(decoder, blocks).rows(), [row for rows in groups for row in rows])


def test_a_record_may_hold_itself():
    rows = [{"n": 1, "next": {"n": 2, "next": {"n": 3, "next": None}}}, {"n": 4, "next": None}]
    assert read(write("f", avro(rows, {"n": "long", "next": ["null", "r"]}))).rows == rows


@pytest.mark.parametrize("broken", [b"\xff\xfe", b"a\xc3"])
def test_text_that_is_not_utf8_leaves_its_neighbours_whole(broken):
    schema = {"type": "record", "name": "r", "fields": [{"name": "a", "type": "string"}]}
    decoder = Decoder(json.dumps(schema).encode())
    block = Block(b"\4" + broken + b"\4" + "é".encode(), 2)
    block.scan(decoder)
    found = Scanned(decoder, [block]).rows().child("a").to_list()
    assert found == [broken.decode(errors="surrogateescape"), "é"]
