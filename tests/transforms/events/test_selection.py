"""`only`, `exclude` and `rename`, which choose and name an object's properties."""

import pytest

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.events.mapping.loading import load_mapping
from tests.support import T0, Mapped, ampfill, event_settings, row, write, write_jsonl

BASIC = "event_type: event_type\ndevice_id: device_id\ntime: time\n"
GIVEN = {"page_title": "Home", "pagePath": "/", "pageviews": 3, "Plan": "pro", "$lib": "web"}


def ga4(**more):
    given = {"page_title": "Home", "page_location": "/", "ga_session_id": 7, "percent": 90} | more
    parameters = [{"key": key, "value": {"string_value": str(one)}} for key, one in given.items()]
    return {
        "event_name": "scroll",
        "user_pseudo_id": "device-1",
        "event_timestamp": T0 * 1000,
        "event_params": parameters,
    }


@pytest.mark.parametrize("source", ["rest: true, ", "from: object, "])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("only: [plan]", {"Plan": "pro"}),
        ("only: [page_*]", {"page_title": "Home", "pagePath": "/"}),
        ("only: [page*], exclude: ['*_path']", {"page_title": "Home", "pageviews": 3}),
        ("exclude: [page*, $*]", {"Plan": "pro"}),
        ("only: [plan], rename: {plan: Tier}", {"Tier": "pro"}),
        ("only: [Tier], rename: {plan: Tier}", {"Tier": "pro"}),
        ("only: [], fields: {kind: {value: a}}", {"kind": "a"}),
        ("only: [plan, $lib], rename: {plan: $lib}", {"$lib": "pro"}),
        ("only: [plan, $lib], rename: {plan: $lib, $lib: Plan}", {"$lib": "pro", "Plan": "web"}),
    ],
)
def test_what_an_object_keeps(source, keys, expected):
    given = row() | (GIVEN if "rest" in source else {"object": GIVEN})
    del given["n"]
    event = Mapped([given], yaml=f"{BASIC}event_properties: {{{source}{keys}}}").event
    assert event["event_properties"] == expected


def test_one_object_takes_what_another_excludes():
    text = "event_properties: {rest: true, exclude: [user_*]}\nuser_properties: {only: [user_*]}"
    event = Mapped([row(user_plan="pro")], yaml=BASIC + text).event
    assert (event["event_properties"], event["user_properties"]) == ({"n": 0}, {"user_plan": "pro"})


def test_they_reach_under_operators():
    given = row(traits={"$set": {"a": 1, "b": 2}, "$add": {"c": 3}})
    text = "user_properties: {from: traits, only: [a], rename: {a: A}}"
    assert Mapped([given], yaml=BASIC + text).event["user_properties"] == {"$set": {"A": 1}}


def test_a_profile_clears_only_what_it_lists():
    text = "kind: users\nuser_id: id\nuser_properties: {only: [a, b], rename: {b: B}}"
    event = Mapped([{"id": "user-1", "a": 1, "b": None, "c": None}], yaml=text).event
    assert event["user_properties"] == {"$set": {"a": 1}, "$unset": {"B": "-"}}


def test_they_act_on_a_presets_properties_and_on_a_field_that_becomes_one():
    assert Mapped([ga4()], preset="ga4").event["event_properties"]["session_id"] == 7000
    text = "extends: ga4\nevent_properties: {only: [page_*], rename: {page_location: URL}}"
    assert Mapped([ga4()], yaml=text).event["event_properties"] == {
        "page_title": "Home",
        "URL": "/",
    }
    none = Mapped([ga4()], yaml="extends: ga4\nevent_properties: {only: []}").event
    assert "event_properties" not in none


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("only: null", "`only: \\[\\]`"),
        ("rename: {a: b}", "`rest: true` or `from`"),
        ("rest: true, rename: [a]", "key: value"),
        ("rest: true, rename: {page_*: b}", "two whole names"),
        ("rest: true, rename: {a: $set}", "two whole names"),
        ("rest: true, rename: {a: c, b: c}", "a second property the name 'c'"),
        ("rest: true, rename: {a: c}, fields: [c]", "a second property the name 'c'"),
        ("only: [b], rename: {a: c}", "'a', which `only` or `exclude` leaves out"),
    ],
)
def test_rules_that_cannot_be_meant(keys, words):
    with pytest.raises(UsageError, match=words):
        load_mapping(event_settings(yaml=f"{BASIC}event_properties: {{{keys}}}"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("only: [page_titel]", "Did you mean 'page_title'?"),
        ("only: [device_id]", "name it under `fields`"),
        ("rest: true, rename: {plna: tier}", "column_never_seen (plna)"),
        ("rest: true, exclude: [pgae_*]", "excludes 'pgae_*'"),
    ],
)
def test_a_column_that_is_not_there_stops_the_run(keys, words):
    mapping = write("m.yaml", f"{BASIC}event_properties: {{{keys}}}")
    run = ampfill("check", "--input", write_jsonl("a.jsonl", [row(**GIVEN)]), "--mapping", mapping)
    assert run.code == 2
    assert words in run.text


@pytest.mark.parametrize(
    ("names", "words"),
    [("copon", "did you mean coupon?"), ("pagge_*", "did you mean page_"), ("never_tracked", None)],
)
def test_a_misspelt_property_is_found_however_late_it_comes(names, words):
    path = write_jsonl("a.jsonl", [*(ga4(n=n) for n in range(300)), ga4(coupon="A")])
    mapping = write("m.yaml", f"extends: ga4\nevent_properties: {{only: [n, {names}]}}")
    run = ampfill("check", "--input", path, "--mapping", mapping)
    assert run.code == (2 if words else 0), run.text
    assert not words or words in run.summary["questions"][0]["example"]


def test_a_column_that_only_later_files_have():
    write("in/1.csv", f"event_type,device_id,time\nA,device-1,{T0}\n")
    write("in/2.csv", f"event_type,device_id,time,coupon\nB,device-1,{T0},X\n")
    mapping = write("m.yaml", BASIC + "event_properties: {only: [coupon]}")
    ampfill("check", "--input", "in", "--mapping", mapping).expect(exit_code=0, delivered=2)


def test_the_flag_takes_patterns_too():
    run = ampfill("check", "--input", write_jsonl("a.jsonl", [row(**GIVEN)]), "--exclude", "p*")
    assert [event["event_properties"] for event in run.events] == [{"$lib": "web", "n": 0}]
