"""Work on many texts at once gives what plain Python gives for each."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ampfill.transforms.core import jsontext
from ampfill.transforms.core.arrays import indexes_of, sort_order
from ampfill.transforms.core.columns import canonical, texts

WORDS = st.sampled_from(["", "a", ":null", '":null', "\\", '\\"', ",", "{", "é"])
VALUES = st.recursive(
    st.none() | st.integers(0, 9) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=4),
)


def without_nulls(value):
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(without_nulls, value)) if isinstance(value, list) else value


@given(st.lists(VALUES, min_size=1, max_size=4))
def test_null_members_are_cut_out_at_any_depth(values):
    cut = canonical.without_null_members(canonical.as_json(values))
    assert texts.to_list(cut) == [jsontext.canonical(without_nulls(one)) for one in values]


@given(st.text("ab", max_size=20), st.text("ab", min_size=1, max_size=6))
def test_every_place_of_a_word_is_found(text, word):
    found = texts.places_of(np.frombuffer(text.encode(), np.uint8), word.encode())
    assert found.tolist() == [at for at in range(len(text)) if text.startswith(word, at)]


@pytest.mark.parametrize("places", [[], [0, 7, 8, 99_999, 200_000, 200_002]])
def test_the_few_set_flags_of_a_long_array(places):
    flags = np.zeros(200_003, bool)
    flags[places] = True
    assert indexes_of(flags).tolist() == places


@given(st.lists(st.tuples(st.integers(1, 600), st.integers(0, 600)), min_size=1, max_size=5))
def test_deep_nesting_is_never_missed(shapes):
    written = ["[" * depth + json.dumps("a" * pad) + "]" * depth for depth, pad in shapes]
    flagged = texts.may_nest_beyond(
        100, *texts.buffer_of(texts.texts_of([one.encode() for one in written]))
    )
    assert flagged[[depth > 100 for depth, _ in shapes]].all()


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=30))
def test_ties_keep_their_order(pairs):
    digests, others = np.array(pairs, np.uint64).T
    assert sort_order(digests, others).tolist() == sorted(range(len(pairs)), key=pairs.__getitem__)
