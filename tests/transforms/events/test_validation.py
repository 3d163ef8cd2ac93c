import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from xxhash import xxh3_128_hexdigest

from ampfill.pipeline.sandbox.amplitude import faults_of
from ampfill.transforms.core import fields
from tests.support import T0, Mapped, row

BASE = {"event_type": "Clicked", "device_id": "device-1", "time": T0}


def nested(depth):
    return {"a": nested(depth - 1) if depth > 1 else 1}


def test_columns_fill_the_fields_that_they_are_named_like():
    given_row = {
        "Event Name": " Bought ",
        "TIMESTAMP": "2023-11-14 22:13:20",
        "userId": 17850.0,
        "anonymous_id": "anon-1",
        "PRODUCT_ID": 7,
        "price": "4.5",
        "quantity": "2.0",
        "currency": "eur",
        "groups": '{"team": [1, "b"]}',
        "plan": '{"branch": "main", "version": 2}',
        "skip_user_properties_sync": "t",
        "session_id": "1700000000000",
        "event_properties": '{"big": 123456789012345678901234567890, "gone": null}',
        "color": "red",
        "empty": "",
    }
    event = Mapped([given_row]).event
    del event["insert_id"]
    assert event == {
        "event_type": "Bought",
        "time": T0,
        "user_id": "17850",
        "device_id": "anon-1",
        "productId": "7",
        "price": 4.5,
        "quantity": 2,
        "currency": "EUR",
        "groups": {"team": ["1", "b"]},
        "plan": {"branch": "main", "version": "2"},
        "$skip_user_properties_sync": True,
        "session_id": T0,
        "event_properties": {"big": 123456789012345678901234567890, "color": "red"},
    }


def test_a_synonym_or_a_plain_plan_is_a_property_when_it_is_not_the_field():
    event = Mapped([BASE | {"timestamp": 5, "plan": "pro"}]).event
    assert event["event_properties"] == {"timestamp": 5, "plan": "pro"}


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        ({"event_type": " "}, "missing_field", "event_type"),
        ({"time": None}, "missing_field", "time"),
        ({"time": 12}, "time_out_of_range", "--min_time"),
        ({"time": 10**30}, "time_out_of_range", "--max_time"),
        ({"device_id": "NULL"}, "missing_id", "'NULL'"),
        ({"user_id": "abc"}, "id_too_short", "--min_id_length"),
        ({"user_id": [1]}, "invalid_field", "user_id"),
        ({"currency": "dollars"}, "invalid_field", "ISO 4217"),
        ({"quantity": 1.5}, "invalid_field", "quantity is 1.5"),
        ({"quantity": 2**63}, "invalid_field", "64-bit"),
        ({"price": "4,99"}, "invalid_field", "--decimal"),
        ({"price": True}, "invalid_field", "price"),
        ({"event_id": "e-1"}, "invalid_field", "insert_id"),
        ({"location_lat": 91}, "invalid_field", "degrees"),
        ({"city": {"a": 1, "b": 2}}, "invalid_field", "city"),
        ({"plan": {"tier": "x"}}, "invalid_field", "branch"),
        ({"event_properties": "{broken"}, "invalid_field", "JSON"),
        ({"event_properties": nested(41)}, "too_deep", "40"),
        ({"user_properties": {"$set": {"a": 1}, "b": 2}}, "invalid_field", "mixes"),
        ({"user_properties": {"$set": 1}}, "invalid_field", "$set"),
        ({"event_type": "$groupidentify"}, "missing_field", "groups"),
        ({"event_type": "[Amplitude] Revenue"}, "reserved_event_type", "rename_events"),
        ({"user_id": "user-\ud800"}, "invalid_encoding", "Unicode"),
        ({"event_properties": {"\udcff": 1}}, "invalid_encoding", "Unicode"),
        ({"blob": "x" * 10**6}, "event_too_large", "bytes"),
    ],
)
def test_a_bad_row_is_refused_with_its_fix_and_spares_its_neighbours(change, reason, words):
    mapped = Mapped([BASE, BASE | change, BASE])
    [letter] = mapped.letters
    assert letter.reason == reason
    assert letter.position == 2
    assert letter.row == BASE | change
    assert words in letter.message
    assert mapped.events == [Mapped([BASE]).event] * 2


@pytest.mark.parametrize(
    ("change", "warning", "expected"),
    [
        ({"user_id": "Unknown"}, "placeholder_id", {"user_id": None}),
        (
            {"session_id": "s-1"},
            "session_id_not_a_time",
            {"event_properties": {"session_id": "s-1"}},
        ),
        ({"x": float("inf"), "y": 1}, "non_finite_number", {"event_properties": {"y": 1}}),
        ({"revenue": float("nan")}, "non_finite_number", {"revenue": None}),
        (
            {"productId": "p"},
            "product_without_revenue",
            {"productId": None, "event_properties": {"productId": "p"}},
        ),
        (
            {"x": 1, "event_properties": {"x": 2}},
            "property_collision",
            {"event_properties": {"x": 2}},
        ),
        ({"time": T0 - 10**9, "user_properties": {"a": 1}}, "old_user_properties", {}),
    ],
)
def test_warnings(change, warning, expected):
    mapped = Mapped([BASE | change] * 2)
    assert mapped.warnings == {warning: 2}
    assert {name: mapped.events[0].get(name) for name in expected} == expected


def test_limits_are_inclusive():
    mapped = Mapped(
        [BASE | {"event_properties": nested(40), "user_id": "12345", "language": "x" * 1024}]
    )
    assert len(mapped.events) == 1
    assert mapped.warnings == {}


def test_since_is_inclusive_and_until_is_not():
    given_rows = [row(0, device_id="bad"), row(1), row(2), row(3)]
    mapped = Mapped(given_rows, since=T0 + 1000, until=T0 + 3000)
    assert [event["time"] for event in mapped.events] == [T0 + 1000, T0 + 2000]
    assert mapped.tally.filtered == 2
    assert mapped.letters == []


def test_a_whole_float_has_the_insert_id_of_its_integer_but_text_is_left_alone():
    values = ([5, {"a": 10}], [5.0, {"a": 10.0}], [5.01, {"a": 10}], '\\"5,', '\\"5.0,')
    events = [Mapped([BASE | {"x": value}]).event for value in values]
    assert events[0]["insert_id"] == events[1]["insert_id"]
    assert len({event["insert_id"] for event in events}) == 4
    assert type(events[1]["event_properties"]["x"][0]) is float


def test_golden_insert_ids():
    """These can never change: a rerun after an upgrade would double a user's history."""
    rich = BASE | {"revenue": 5, "z": [1e16, 0.1, None], "é": {"b": 2**70, "a": "\n😀"}}
    text = (
        '{"device_id":"device-1","event_properties":{"z":[1e16,0.1,null],"é":{"a":"\\n😀",'
        '"b":1180591620717411303424}},"event_type":"Clicked","revenue":5,"time":1700000000000}'
    )
    kept = "event_type: event_type\ndevice_id: device_id\ntime: time\nidentical_rows: keep"
    ga4 = {"event_name": "e", "user_pseudo_id": "device-1", "event_timestamp": T0 * 1000 + 7}
    mixpanel = {
        "event": "e",
        "properties": {"time": T0, "distinct_id": "user-1", "$insert_id": "i"},
    }
    assert Mapped([rich]).event["insert_id"] == xxh3_128_hexdigest(text.encode())
    assert [
        Mapped([BASE]).event["insert_id"],
        Mapped([rich]).event["insert_id"],
        Mapped([BASE], yaml=kept).event["insert_id"],
        Mapped([ga4], preset="ga4").event["insert_id"],
        Mapped([mixpanel], preset="mixpanel").event["insert_id"],
        Mapped([BASE]).encoded[0].receipt[:16].hex(),
        Mapped([BASE]).encoded[0].receipt[16:].hex(),
    ] == [
        "36d45351612170aee8caddd442a39c82",
        "b817b02240fc29a6c9e523221bdf35fb",
        "619221439b165a387b8da3174f0bb851",
        "7d420b06c7bd7e2f8e4011a65471364e",
        "9301e6fbad5a38d603795ba7d96e2467",
        "4cdbf0a3ea58338f6bb256c5950a68c6",
        "7c5094e112d81651",
    ]


def test_insert_id_ignores_key_order_place_nulls_destination_and_the_sync_flag():
    [expected] = {event["insert_id"] for event in Mapped([BASE | {"a": 1, "b": 2}] * 2).events}
    shuffled = {"b": 2, "c": None, "a": 1} | dict(reversed(BASE.items()))
    assert (
        Mapped([shuffled], source="other", skip_user_properties_sync=True).event["insert_id"]
        == expected
    )
    assert Mapped([shuffled], destination="gateway").event["messageId"] == expected
    assert Mapped([shuffled | {"a": "1"}]).event["insert_id"] != expected
    assert Mapped([shuffled | {"insert_id": 77}]).event["insert_id"] == "77"


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=6)
    | st.just("device-9"),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["a", "$set"]), inner)
    ),
    max_leaves=4,
)


@given(
    st.lists(
        st.dictionaries(st.sampled_from(fields.FIELDS), values, max_size=3), min_size=1, max_size=8
    )
)
def test_whatever_passes_is_valid_and_does_not_depend_on_its_neighbours(changes):
    given_rows = [BASE | change for change in changes]
    together = Mapped(given_rows)
    assert len(together.events) + len(together.letters) == len(given_rows)
    assert [fault for event in together.events for fault in faults_of(event, 5)] == []
    alone = [event for one in given_rows for event in Mapped([one]).events]
    assert json.dumps(together.events) == json.dumps(alone)


def test_gateway_messages():
    given_rows = [
        BASE
        | {
            "user_id": "u",
            "price": 2,
            "quantity": 3,
            "os_name": "ios",
            "user_properties": {"a": 1},
        },
        BASE | {"event_type": "page_view", "title": "Home", "insert_id": "p"},
        BASE | {"event_type": "$identify", "user_properties": {"$set": {"a": 1}}},
        BASE | {"event_type": "$groupidentify", "groups": {"org": 7}, "group_properties": {"b": 2}},
        BASE | {"event_type": "$identify", "user_properties": {"$add": {"a": 1}}},
    ]
    mapped = Mapped(given_rows, destination="gateway")
    track, page, identify, group = mapped.events
    assert track | {"messageId": ""} == {
        "type": "track",
        "event": "Clicked",
        "userId": "u",
        "anonymousId": "device-1",
        "messageId": "",
        "timestamp": "2023-11-14T22:13:20.000Z",
        "properties": {"price": 2, "quantity": 3, "revenue": 6},
        "context": {"os": {"name": "ios"}, "traits": {"a": 1}},
    }
    assert page["type"] == "page"
    assert page["name"] == "Home"
    assert page["messageId"] == "p"
    assert identify["type"] == "identify"
    assert identify["traits"] == {"a": 1}
    assert group["type"] == "group"
    assert group["groupId"] == "7"
    assert group["traits"] == {"b": 2}
    assert mapped.reasons == ["unsupported_by_gateway"]
