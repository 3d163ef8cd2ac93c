"""What Amplitude accepts and then gets wrong, and presets that must match live events."""

import numpy as np
import pytest
from transforms.events.validation.updates import UpdateCounts

from tests.support import T0, Mapped, ampfill, row, rows, write_jsonl
from transforms.core.columns.column import column_of
from transforms.core.tally import Tally
from transforms.upgrade.conventions import FIRST_CONVENTIONS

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
        ({"user_properties": {"$set": {"a": ["x" * 600] * 2}}}, "long_array"),
        ({"user_agent": "python-requests/2.31"}, "not_a_browser"),
        ({"user_agent": "Mozilla/5.0 (compatible; Googlebot/2.1)"}, "not_a_browser"),
        ({"user_properties": {"$setonce": {"a": 1}}}, "bad_operator"),
        ({"user_properties": {"$add": {"a": "abc"}}}, "bad_operator"),
        ({"session_id": T0 // 1000}, "session_id_in_seconds"),
        ({"session_id": 3}, "session_id_not_a_time"),
        ({"platform": "iOS"}, "lone_platform"),
        ({"event_properties": {"$insert_id": "a"}}, "insert_id_as_property"),
        ({"group_properties": {"a": 1}}, "ignored_group_properties"),
    ],
)
def test_a_trap_in_one_event(change, kind):
    plain = row(session_id=T0, platform="Web", os_name="Chrome", user_agent=BROWSER)
    plain["user_properties"] = {"$add": {"n": 1}, "$set": {"tags": ["a"]}}
    mapped = Mapped([row() | change, row() | change, plain])
    assert mapped.warnings == {kind: 2}
    assert mapped.tally.warning_examples[kind]


def test_traps_that_only_the_whole_run_shows():
    appends = {"user_properties": {"$append": {"seen": 1}}, "user_id": "busy-user"}
    twins = [row(0, event_id=7, n=-1), row(0, event_id=7, n=-2), row(0, event_id=8, n=-3)]
    run = ampfill(
        "check", "--input", write_jsonl("f", rows(1_801, **appends) + twins), "--order", "time"
    )
    assert run.summary["warnings_by_kind"] == {
        "append_on_every_event": 1_801,
        "old_user_properties": 1_801,
        "shared_event_id": 1,
        "too_many_property_updates": 1,
    }


def test_the_revenue_total_is_what_amplitude_will_book():
    given = [row(0, price=2.5, quantity=2, revenue=99), row(1, revenue=0.1, currency="EUR")] * 2
    given += [row(2, event_properties={"$revenue": -1, "revenue": 50})]
    run = ampfill("check", "--input", write_jsonl("f", given))
    assert run.summary["revenue"] == {"": 4, "EUR": 0.1}
    assert "4.00, 0.10 EUR" in run.text


def first_and_today(given, **how):
    return Mapped([given], conventions=FIRST_CONVENTIONS, **how).event, Mapped([given], **how).event


def test_presets_spell_values_as_amplitude_does_and_keep_their_ids():
    ga4 = {"event_name": "e", "user_pseudo_id": "device-1", "event_timestamp": T0 * 1000}
    ga4 |= {
        "platform": "IOS",
        "device": {"operating_system_version": "iOS 17.1"},
        "geo": {"country": "US"},
    }
    first, today = first_and_today(ga4, preset="ga4")
    assert today == first | {"platform": "iOS", "os_version": "17.1", "country": "United States"}
    assert Mapped([ga4], yaml="extends: ga4\nplatform: platform").event["platform"] == "IOS"


def test_the_amplitude_preset_books_revenue_in_one_place():
    given = {"event_type": "e", "user_id": "user-1", "event_time": T0, "plan": {"versionId": "v"}}
    first, today = first_and_today(
        given | {"event_properties": {"$revenue": 5, "a": 1}}, preset="amplitude"
    )
    assert today == first | {"event_properties": {"a": 1}}
    assert today["revenue"] == 5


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
def test_segment_gives_what_the_connectors_give_under_the_same_id(change, expected):
    first, today = first_and_today(TRACK | change | {"messageId": None}, preset="segment")
    assert {name: today.get(name) for name in expected} == expected
    assert today["insert_id"] == first["insert_id"]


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


def test_a_busy_users_updates_add_up_among_very_many_other_users():
    counts, tally = UpdateCounts(), Tally()
    for first in range(1, 600_000, 50_000):
        users = np.append(np.arange(first, first + 50_000), [0] * 15).astype(np.uint64)
        counts.add(users, column_of(users.tolist()), tally)
    assert tally.property_updates == {0: 12 * 15}


@pytest.mark.parametrize("kind", ["", "kind: users\n"])
@pytest.mark.parametrize(
    ("lone", "other", "warning"),
    [("carrier", "platform", "lone_device_field"), ("country", "city", "lone_location_field")],
)
def test_a_lone_field_warns_until_any_piece_of_advice_is_followed(kind, lone, other, warning):
    mapping = "user_id: device_id\n" + (kind or "event_type: event_type\ntime: time\n")
    given = [row(**{lone: "A", other: "B"})]
    assert Mapped(given, yaml=f"{mapping}{lone}: {lone}").warnings == {warning: 1}
    assert Mapped(given, yaml=f"{mapping}{lone}: {lone}\n{other}: {other}").warnings == {}
    assert Mapped(given, yaml=f"{mapping}user_properties: {{fields: [{lone}]}}").warnings == {}
    if not kind:
        skipping = Mapped(given, yaml=f"{mapping}{lone}: {lone}", skip_user_properties_sync=True)
        assert skipping.warnings == {}


def test_a_presets_odd_session_is_left_out_by_extending_it():
    given = {"event_name": "a", "event_timestamp": T0 * 1000, "user_pseudo_id": "device-1"}
    given["event_params"] = [{"key": "ga_session_id", "value": {"int_value": 9_876_543_210}}]
    assert Mapped([given], preset="ga4").warnings == {"session_id_not_a_time": 1}
    mended = Mapped([given], yaml="{extends: ga4, session_id: null}")
    assert (mended.warnings, "session_id" in mended.event) == ({}, False)


def test_a_session_in_microseconds_is_mended_by_its_unit():
    given, mapping = [row(session=T0 * 1000)], "{event_type: n, user_id: device_id, time: time, "
    assert Mapped(given, yaml=mapping + "session_id: session}").warnings == {
        "session_id_not_a_time": 1
    }
    mended = Mapped(given, yaml=mapping + "session_id: {column: session, unit: us}}")
    assert (mended.event["session_id"], mended.warnings) == (T0, {})


@pytest.mark.parametrize(
    "odd",
    [{"time": None}, {"time": "Total"}, {"device_id": None}, {"event_type": ""}, {"revenue": "x"}],
)
def test_the_mapping_is_blamed_only_when_most_rows_fail(odd):
    few = ampfill("check", "--input", write_jsonl("f", [*rows(3), row(**odd)]))
    assert "map" not in few.text.partition("Dead letters")[2].lower()
    most = Mapped([row(), row(**odd), row(**odd)])
    assert "map" in most.letters[0].message.lower()
