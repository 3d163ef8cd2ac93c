"""What Amplitude accepts and then gets wrong, and presets that must match live events."""

from collections import Counter

import pytest

from ampfill.transforms.core import fields
from ampfill.transforms.core.names import NamePatterns
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.verdict.survey import UpdateCounts
from tests.support import T0, Mapped, ampfill, row, rows, write_jsonl

BROWSER = "Mozilla/5.0 (Linux; Android 10; CUBOT X30) Chrome/120.0 Safari/537.36"
TRACK = {"type": "track", "event": "e", "anonymousId": "anon-1", "timestamp": T0, "messageId": "m"}


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"price": 5}, "price_by_name"),
        (
            {
                "event_type": "$identify",
                "user_properties": {"a": 1},
                "$skip_user_properties_sync": True,
            },
            "identify_skips_sync",
        ),
        ({"user_properties": {"$set": {"a": ["x" * 600] * 2}}}, "long_string"),
        ({"event_properties": {"a": [{"b": "x" * 1_025}]}}, "long_string"),
        ({"language": "x" * 1_025}, "long_string"),
        ({"user_agent": "python-requests/2.31"}, "not_a_browser"),
        ({"user_agent": "Mozilla/5.0 (compatible; Googlebot/2.1)"}, "bot"),
        ({"user_properties": {"$setonce": {"a": 1}}}, "bad_operator"),
        ({"user_properties": {"$add": {"a": "abc"}}}, "bad_operator"),
        ({"groups": dict.fromkeys("abcdef", "1")}, "too_many_groups"),
        ({"session_id": T0 // 1000}, "session_id_unit"),
        ({"session_id": 3}, "session_id_not_a_time"),
        ({"platform": "iOS"}, "lone_field"),
        ({"event_properties": {"$insert_id": "a"}}, "insert_id_as_property"),
        ({"group_properties": {"a": 1}}, "ignored_group_properties"),
    ],
)
def test_a_trap_in_one_event(change, kind):
    plain = row(session_id=T0, platform="Web", os_name="Chrome", user_agent=BROWSER)
    plain["user_properties"] = {"$add": {"n": 1}, "$set": {"tags": ["a"]}}
    plain["event_properties"] = {"fits": "é" * 1_024, "items": ["x" * 600] * 2}
    mapped = Mapped([row() | change, row() | change, plain])
    assert Counter(mapped.reasons) + Counter(mapped.warnings) + mapped.doubts == {kind: 2}


def test_a_long_text_that_is_excluded_holds_nothing():
    mapped = Mapped([row(url="x" * 1_025)], excluded=NamePatterns(("url",)))
    assert (mapped.doubts, mapped.event["event_properties"]) == ({}, {"n": 0})


def test_traps_that_only_the_whole_run_shows():
    appends = {"user_properties": {"$append": {"seen": 1}}, "user_id": "busy-user"}
    path = write_jsonl("f", rows(1_801, **appends))
    run = ampfill("check", "--input", path, "--skip_user_properties_sync=false")
    assert [one["kind"] for one in run.summary["questions"]] == ["too_many_property_updates"]
    assert run.summary["warnings_by_kind"] == {"append_on_every_event": 1_801}


def test_the_revenue_total_is_what_amplitude_will_book():
    given = [row(0, price=2.5, quantity=2, revenue=99), row(1, revenue=0.1, currency="EUR")]
    given += [row(2, event_properties={"$revenue": -1, "revenue": 50})]
    run = ampfill("check", "--input", write_jsonl("f", given), "--accept=price_by_name")
    assert run.summary["revenue"] == {"": 4, "EUR": 0.1}
    assert "4.00, 0.10 EUR" in run.text


def test_presets_spell_values_as_amplitude_does():
    ga4 = {"event_name": "e", "user_pseudo_id": "device-1", "event_timestamp": T0 * 1000}
    ga4 |= {
        "platform": "IOS",
        "device": {"operating_system_version": "iOS 17.1"},
        "geo": {"country": "US"},
    }
    spelt = {"platform": "iOS", "os_version": "17.1", "country": "United States"}
    assert Mapped([ga4], preset="ga4").event.items() >= spelt.items()
    assert Mapped([ga4], yaml="extends: ga4\nplatform: platform").event["platform"] == "IOS"


def test_the_amplitude_preset_books_revenue_in_one_place():
    given = {"event_type": "e", "user_id": "user-1", "event_time": T0, "plan": {"versionId": "v"}}
    given["event_properties"] = {"$revenue": 5, "a": 1}
    event = Mapped([given], preset="amplitude").event
    assert (event["revenue"], event["event_properties"]) == (5, {"a": 1})


@pytest.mark.parametrize(
    ("preset", "given"),
    [
        ("amplitude", {"event_type": "e", "user_id": "user-1", "event_time": T0}),
        ("segment", TRACK | {"messageId": None}),
    ],
)
def test_rows_that_differ_only_in_a_column_of_ones_own_have_different_ids(preset, given):
    first, second = Mapped([given | {"sku": "a"}, given | {"sku": "b"}], preset=preset).events
    assert (first["event_properties"], second["event_properties"]) == ({"sku": "a"}, {"sku": "b"})
    assert first["insert_id"] != second["insert_id"]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            {"integrations": {"All": False, "Actions Amplitude": {"session_id": T0}}},
            {"session_id": T0},
        ),
        ({"context": {"library": {"name": "analytics.js"}}}, {"platform": "Web"}),
        ({"request_ip": "192.0.2.1"}, {"ip": "192.0.2.1"}),
        ({"context": {"traits": {"plan": "pro"}}}, {"user_properties": {"plan": "pro"}}),
        (
            {"context": {"campaign": {"source": "s"}, "page": {"referrer": "r"}}},
            {
                "user_properties": {
                    "$set": {"utm_source": "s", "referrer": "r"},
                    "$setOnce": {"initial_utm_source": "s", "initial_referrer": "r"},
                }
            },
        ),
        (
            {
                "context": {
                    "os": {"name": "tvOS"},
                    "device": {"id": "vendor-1", "advertisingId": "ad"},
                }
            },
            {"idfv": "vendor-1", "idfa": "ad", "adid": None},
        ),
        ({"type": "screen", "event": "Home"}, {"event_type": "Viewed Home"}),
    ],
)
def test_segment_gives_what_the_connectors_give(change, expected):
    event = Mapped([TRACK | change], preset="segment").event
    assert {name: event.get(name) for name in expected} == expected


def test_segment_honours_opting_out_and_keeps_an_event_priced_in_dollars():
    given = [TRACK | {"integrations": one} for one in ({"Amplitude": False}, {"All": False})]
    mapped = Mapped(
        [*given, TRACK | {"properties": {"revenue": 5, "currency": "$"}}], preset="segment"
    )
    assert (mapped.tally.filtered, mapped.event["revenue"], "currency" in mapped.event) == (
        2,
        5,
        False,
    )


@pytest.mark.long
def test_a_busy_users_updates_add_up_among_very_many_other_users():
    counts, tally = UpdateCounts(), Tally()
    for first in range(0, 300_000, 50_000):
        users = [*(f"user-{n}" for n in range(first, first + 50_000)), *["busy-user"] * 25]
        given = [row(user_id=user, user_properties={"a": 1}) for user in users]
        counts.add(Mapped(given).batch, tally)
    assert tally.property_updates == {"busy-user": 6 * 25}


@pytest.mark.parametrize("kind", ["", "kind: users\n"])
@pytest.mark.parametrize("group", [fields.DEVICE_FIELDS, fields.LOCATION_FIELDS])
def test_part_of_a_group_of_fields_is_in_doubt_until_any_advice_is_followed(kind, group):
    mapping = "user_id: device_id\n" + (kind or "event_type: event_type\ntime: time\n")

    def doubts(names, more="", **settings):
        rules = "".join(f"{name}: {name}\n" for name in names) + more
        mapped = Mapped([row(**dict.fromkeys(group, "A"))], yaml=mapping + rules, **settings)
        return [*mapped.doubts, *mapped.warnings]

    for count in range(1, len(group)):
        assert doubts(group[:count]) == ["clears_fields" if kind else "lone_field"]
    assert doubts(group) == []
    assert doubts((), f"user_properties: {{fields: [{group[0]}]}}") == []
    if not kind:
        assert doubts(group[:1], skip_user_properties_sync=True) == []


def test_an_event_that_skips_the_sync_carries_plain_values():
    given = {
        "$set": {"plan": "pro"},
        "$setOnce": {"plan": "free", "source": "ad"},
        "$add": {"n": 1},
    }
    skipping = Mapped([row(user_properties=given)], skip_user_properties_sync=True)
    assert skipping.event["user_properties"] == {"plan": "pro", "source": "ad"}
    assert skipping.warnings == {"plain_user_properties": 1}
    assert Mapped([row(user_properties=given)]).event["user_properties"] == given


def test_a_presets_odd_session_is_left_out_by_extending_it():
    given = {"event_name": "a", "event_timestamp": T0 * 1000, "user_pseudo_id": "device-1"}
    given["event_params"] = [{"key": "ga_session_id", "value": {"int_value": 9_876_543_210}}]
    assert Mapped([given], preset="ga4").warnings == {"session_id_not_a_time": 1}
    mended = Mapped([given], yaml="{extends: ga4, session_id: null}")
    assert (mended.warnings, "session_id" in mended.event) == ({}, False)


def test_a_session_whose_unit_is_named_needs_no_mending():
    given, mapping = [row(session=T0 * 1000)], "{event_type: n, user_id: device_id, time: time, "
    for rule, warnings in (
        ("session", {"session_id_unit": 1}),
        ("{column: session, unit: us}", {}),
    ):
        mapped = Mapped(given, yaml=f"{mapping}session_id: {rule}}}")
        assert (mapped.event["session_id"], mapped.warnings) == (T0, warnings)


@pytest.mark.parametrize(
    "odd",
    [{"time": None}, {"time": "Total"}, {"device_id": None}, {"event_type": ""}, {"revenue": "x"}],
)
def test_the_mapping_is_blamed_only_when_most_rows_fail(odd):
    [letter] = Mapped([*rows(3), row(**odd)]).letters
    assert "map" not in letter.message.lower()
    most = Mapped([row(), row(**odd), row(**odd)])
    assert "map" in most.letters[0].message.lower()
