"""--tracking_plan: reading Amplitude's CSV files, and holding events against them."""

import csv
import io
import json
from pathlib import Path

import pytest

from ampfill.pipeline.config.plan_files import load_plan
from ampfill.transforms.core.errors import UsageError
from tests.support import Mapped, ampfill, row, rows, send, write, write_jsonl

COLUMNS = {
    "action": "Action",
    "kind": "Object Type",
    "object": "Object Name",
    "role": "Property Type",
    "groups": "Property Group Names",
    "name": "Event Property Name",
    "type": "Property Value Type",
    "required": "Property Required",
    "array": "Property Is Array",
    "enum": "Enum Values",
    "const": "Const Value",
    "regex": "Property Regex",
    "integer": "Number Is Integer",
    "min": "Number Property Value Min",
    "max": "Number Property Value Max",
    "shortest": "String Property Value Min Length",
    "longest": "String Property Value Max Length",
    "fewest": "Array Min Items",
    "most": "Array Max Items",
    "unique": "Array Unique Items",
    "about": "Object Description",
}
OF_USERS = {"name": "Property Name"} | {
    key: COLUMNS[key] for key in ("action", "role", "type", "array", "enum")
}


def as_csv(lines, columns=COLUMNS, **style):
    text = io.StringIO()
    cells = ([line.get(key, "") for key in columns] for line in lines)
    csv.writer(text, **style).writerows([columns.values(), *cells])
    return text.getvalue()


def event(name, **more):
    return {"kind": "Event", "object": name} | more


def prop(name, **more):
    return {"role": "Event Property", "name": name} | more


def plan_file(*lines, name="plan.csv"):
    return write(name, as_csv(lines))


def users_file(*lines):
    return write("users.csv", as_csv(lines, OF_USERS))


def doubts(paths, *given):
    events = [row(n, n=None) | one for n, one in enumerate(given)]
    mapped = Mapped(events, plan=load_plan(paths))
    assert mapped.letters == []
    return {(d.kind, d.subject, d.nearest): count for d, count in mapped.tally.doubted.items()}


RULES = [
    ({"type": "string"}, ["a", "5"], [5, True, ["a"], {"a": 1}]),
    ({"type": "number"}, [5, 0.5], ["5", True]),
    ({"type": "boolean"}, [True, False], ["true", 1]),
    ({"type": "any"}, [5, "a", [1], {"a": 1}], []),
    ({"type": "enum", "enum": "free, pro,1,TRUE"}, ["free", "pro", 1, 1.0, True], ["Pro", ["pro"]]),
    ({"type": "const", "const": "a, b"}, ["a, b"], ["a"]),
    ({"type": "string", "regex": r"^(?<kind>A)-\d{1,2}$"}, ["A-12"], ["A-123", "a-1"]),
    ({"type": "string", "shortest": 2, "longest": 3}, ["ab", "äöü"], ["a", "abcd"]),
    ({"type": "number", "min": 0, "max": "1,5"}, [0, 1.5], [-0.1, 2, 10**30]),
    ({"type": "number", "integer": "TRUE"}, [2, 2.0], [2.5]),
    ({"type": "number", "array": "True", "min": 1}, [[1, 2]], [1, ["1"], [0], [1, None]]),
    ({"array": "true", "fewest": 1, "most": 2}, [[1], [1, 1]], [[], [1, 2, 3]]),
    ({"array": "true", "unique": "TRUE"}, [[1, "1"], [{"a": 1}]], [[{"a": 1}, {"a": 1}]]),
    ({"required": "True"}, [0, False], [None]),
]


@pytest.mark.parametrize(("rule", "good", "bad"), RULES, ids=lambda one: str(one)[:40])
def test_each_rule(rule, good, bad):
    paths = [plan_file(event("Clicked"), prop("x", **rule))]
    given = [{"event_properties": {"x": value}} for value in (*good, *bad)]
    assert doubts(paths, *given[: len(good)]) == {}
    found = doubts(paths, *given)
    assert sum(found.values()) == len(bad)
    assert all(kind == "breaks_plan" and subject.startswith("x ") for kind, subject, _ in found)


PLAN = [
    event("Signed Up", about='Two lines,\nand "quotes"'),
    {"role": "Event Property Group", "groups": "Page, Gone"},
    prop("plan", type="enum", enum="1,2"),
    prop("coupon", action="Ignore"),
    event("Blocked", action="Ignore"),
    prop("plan"),
    event("Clicked") | prop("old", action="Ignore"),
    event("Clicked") | prop("n", type="number"),
    event("Clicked") | prop("code", type="string", regex=r"^\d+\\$"),
    {"kind": "Property Group", "object": "Page"},
    prop("path", type="string", required="True"),
    {"kind": "Property Group", "object": "Gone", "action": "Ignore"},
    prop("gone"),
]


def test_what_a_file_plans():
    plan = load_plan([plan_file(*PLAN)])
    assert {name: list(rules) for name, rules in plan.events.items()} == {
        "Signed Up": ["path", "plan"],
        "Clicked": ["n", "code"],
    }
    assert plan.user_properties is None


@pytest.mark.parametrize(
    "saved",
    [
        as_csv(PLAN).encode("utf-8-sig"),
        as_csv(PLAN, delimiter=";"),
        as_csv(PLAN, delimiter="\t").encode("utf-16"),
        as_csv(PLAN, quoting=csv.QUOTE_ALL, lineterminator="\n") + "\n\n",
        as_csv(PLAN, {key: name.lower() for key, name in reversed(COLUMNS.items())}),
    ],
)
def test_a_file_as_people_save_it(saved):
    assert load_plan([write("saved.csv", saved)]) == load_plan([plan_file(*PLAN)])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("event,user_id\nClicked,user-1\n", "is no tracking plan"),
        (json.dumps({"events": ["Clicked"]}), "is no tracking plan"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "cannot be read as CSV"),
        (as_csv([event("Café")]).encode("cp1252"), "UTF-8"),
        ("", "plans nothing"),
        (as_csv([]), "plans nothing"),
        (None, "matches no file"),
        (as_csv([prop("x")]), "line 2: `Event property name` is 'x', which follows no event"),
        (as_csv([event("A", kind="Chart")]), "neither Event nor Property Group"),
        (as_csv([event("A"), prop("x", type="date")]), "line 3: `Property value type` is 'date'"),
        (as_csv([event("A"), prop("x", type="number", min="1,500")]), "is no number"),
        (as_csv([event("A"), prop("x", type="string", regex="(")]), "Python cannot read"),
    ],
)
def test_a_file_that_is_no_plan(content, said):
    with pytest.raises(UsageError, match=f"^--tracking_plan .*plan.csv.*{said}"):
        load_plan(["plan.csv" if content is None else write("plan.csv", content)])


def test_unplanned_names_come_with_the_nearest_planned_one():
    assert doubts(
        [plan_file(*PLAN), users_file({"name": "gp:tier"}, {"name": "x", "action": "Ignore"})],
        {"event_type": "signed_up", "anything": 1},
        {"event_type": "Blocked"},
        {"event_type": "Signed Up", "path": "/", "Plan": 1},
        {"path": "/", "user_properties": {"teir": 1, "x": 1}},
    ) == {
        ("unplanned_event_type", "signed_up", "Signed Up"): 1,
        ("unplanned_event_type", "Blocked", "Clicked"): 1,
        ("unplanned_event_property", "Plan", "plan"): 1,
        ("unplanned_event_property", "path", ""): 1,
        ("unplanned_user_property", "teir", "tier"): 1,
        ("unplanned_user_property", "x", ""): 1,
    }


def test_amplitudes_own_names_and_the_part_with_no_file_pass():
    own = [{"event_type": name, "x": 1} for name in ("[Amplitude] Page Viewed", "session_start")]
    identify = {"event_type": "$identify", "user_properties": {"tier": 1}}
    assert doubts([plan_file(*PLAN)], *own, identify, {"event_properties": {"$revenue": 1}}) == {}
    assert doubts([users_file({"name": "tier"})], identify, {"event_type": "Other", "x": 1}) == {}


def test_only_a_whole_value_of_a_user_property_must_keep_its_rule():
    paths = [users_file({"name": "tags", "type": "string", "array": "True"})]
    assert doubts(
        paths,
        {"user_properties": {"$append": {"tags": "a"}, "$unset": {"old": "-"}}},
        {"user_properties": {"$set": {"tags": "a"}, "$add": {"count": 1}}},
        {"user_properties": {"tags": ["a"]}},
    ) == {
        ("breaks_plan", "tags must be an array", ""): 1,
        ("unplanned_user_property", "count", ""): 1,
    }


def test_nested_properties_are_planned_under_their_flat_names():
    lines = prop("cart.total", type="number", required="True"), prop("cart.items.sku")
    assert doubts(
        [plan_file(event("Clicked"), *lines)],
        {"cart": {"total": 1, "items": [{"sku": "a"}, {"sku": "b"}]}},
        {"cart": {"total": "1"}},
        {"cart": {"items": [{"size": 1}]}},
    ) == {
        ("breaks_plan", "cart.total must be a number", ""): 1,
        ("breaks_plan", "cart.total is required", ""): 1,
        ("unplanned_event_property", "cart.items.size", "cart.items.sku"): 1,
    }


def test_ids_in_names_give_a_bounded_number_of_doubts():
    found = doubts([plan_file(*PLAN)], *({"event_type": f"Saw {n}"} for n in range(500)))
    assert (len(found), sum(found.values())) == (101, 500)


def test_the_answers_end_the_questions(sandbox):
    plan = ("--tracking_plan", plan_file(*PLAN))
    path = write_jsonl("a", [row(0, event_type="clicked"), row(1, cod="1\\"), row(2, note="a")])
    run = send(sandbox, path, *plan)
    assert (run.code, sandbox.requests) == (2, [])
    assert "clicked (did you mean Clicked?)" in run.text
    lines = [one["line"] for question in run.summary["questions"] for one in question["answers"]]
    assert lines == [
        "event_properties: {rename: {cod: code}}",
        "--exclude cod note",
        "--accept unplanned_event_property",
        "rename_events: {clicked: Clicked}",
        "--accept unplanned_event_type",
    ]
    mapping = "event_type: event_type\ndevice_id: device_id\ntime: time\n"
    mapping += f"{lines[3]}\n{lines[0][:-1]}, rest: true}}"
    flags = (*plan, "--mapping", write("m.yaml", mapping), "--exclude", "note")
    send(sandbox, path, *flags).expect(exit_code=0, delivered=3)


def test_a_sync_holds_what_breaks_the_plan_until_the_plan_takes_it(sandbox, monkeypatch):
    plan_file(event("Clicked"), prop("n", type="number", max=50), name="sync/in/plan.csv")
    write_jsonl("sync/in/a", rows(3))
    config = write("sync/c.yaml", "{input: in, output: out, tracking_plan: [in/plan.csv]}")
    flags = ("--config", Path(config).resolve(), "--endpoint", f"{sandbox.url}/batch")
    ampfill("send", *flags).expect(exit_code=0, delivered=3)
    write_jsonl("sync/in/b", [*rows(3, start=3), row(60), row(7, event_type="Viewed")])
    run = ampfill("send", *flags)
    held = {"breaks_plan": 1, "unplanned_event_type": 1}
    run.expect(exit_code=3, delivered=3, dead_letters_by_reason=held)
    assert "n must be at most 50" in run.text
    monkeypatch.chdir("sync")
    ampfill("replay", *flags).expect(delivered=0, dead_letters_by_reason=held)
    plan_file(event("Clicked"), prop("n"), event("Viewed"), prop("n"), name="in/plan.csv")
    ampfill("replay", *flags).expect(exit_code=0, delivered=2)
