"""When a doubt is a question, and the ways to answer one."""

import json
import time
from pathlib import Path

import pytest

import ampfill as library
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.verdict.judge import VerdictSettings, judge
from templates.main import launch
from tests.library.support import write_rows
from tests.support import (
    SAMPLES,
    Mapped,
    ampfill,
    needs_samples,
    numbers,
    row,
    rows,
    send,
    write,
    write_jsonl,
)
from tests.transforms.verdict.cases import (
    COLUMNS,
    HASH,
    QUESTIONS,
    as_csv,
    in_segment,
    odd,
    order,
    track,
)

RISKY = {"price": 5, "password": "c0ffee"}
BOTH = "price_by_name,secret_column"


def kinds(run):
    return [question["kind"] for question in run.summary["questions"]]


def test_all_questions_come_at_once_and_each_needs_its_own_answer(sandbox):
    path = write_jsonl("f", rows(3, **RISKY, contact="ada@example.com"))
    run = send(sandbox, path)
    assert kinds(run) == ["email_column", "price_by_name", "secret_column"]
    run.expect(unsent=3, dead_letters=0)
    run = send(sandbox, path, "--accept", BOTH)
    assert (kinds(run), sandbox.requests) == (["email_column"], [])
    assert f"--accept {BOTH},email_column" in run.text
    run = send(sandbox, path, "--accept", BOTH, "--exclude", "Contact")
    run.expect(exit_code=0, warnings_by_kind={"price_by_name": 3, "secret_column": 3})
    assert {"n": 0, "password": "c0ffee"} in [event["event_properties"] for event in sandbox.events]


@pytest.mark.parametrize("kind", ["all", "*", "", "price", "time_order"])
def test_only_named_kinds_can_be_accepted(kind):
    run = ampfill("check", "--input", write_jsonl("f", rows(1)), f"--accept={kind}")
    assert (run.code, run.folder, "--accept cannot be" in run.text) == (2, None, True)


def test_a_config_file_accepts_for_one_input_or_for_all():
    write_jsonl("a", rows(2, price=5))
    write_jsonl("b", rows(3, start=2, **RISKY))
    inputs = "inputs:\n  a: {input: a, accept: price_by_name}\n  b: b\n"
    run = ampfill("check", "--config", write("c.yaml", inputs))
    assert [(one["kind"], one["count"]) for one in run.summary["questions"]] == [
        ("price_by_name", 3),
        ("secret_column", 3),
    ]
    write("c.yaml", f"accept: [{BOTH}]\n{inputs}")
    ampfill("check", "--config", "c.yaml").expect(exit_code=0, delivered=5)


def test_python_raises_its_questions_with_keywords_for_answers():
    path = write_jsonl("f", rows(2, **RISKY))
    with pytest.raises(
        library.UsageError, match=r"(?s)price_as_property=True.*exclude=\['password'\]"
    ) as raised:
        library.check(input=path)
    assert [question.count for question in raised.value.summary.questions] == [2, 2]
    assert library.check(input=path, accept=["price_by_name"], exclude=["password"]).delivered == 2


def test_the_template_has_the_parameter():
    given = ["--command=check", f"--input={write_jsonl('f', rows(2, **RISKY))}"]
    assert launch([*given, "--accept=price_by_name;secret_column"]) == 0


def test_a_question_fails_a_users_pipeline(sandbox):
    with pytest.raises(Exception, match="a question needs an answer: price_by_name"):
        write_rows(sandbox, rows(3, price=5))
    assert sandbox.requests == []
    summary, _ = write_rows(sandbox, rows(3, price=5), price_as_property=True)
    assert (summary.delivered, summary.revenue) == (3, {})
    assert sandbox.events[0]["event_properties"]["price"] == 5


def test_only_events_that_would_be_sent_raise_questions(sandbox):
    wide = [odd(n, event_type=f"Saw {n}", event_properties={f"p{n}": 1}) for n in range(2_001)]
    risky = [*rows(3, **RISKY), *wide]
    accepted = f"{BOTH},too_many_event_types,too_many_properties"
    send(sandbox, write_jsonl("a", risky), "--accept", accepted).expect(exit_code=0)
    more = write_jsonl("b", [*risky, *rows(2, start=3)])
    send(sandbox, more).expect(exit_code=0, delivered=2, already_sent=len(risky))


ODD_ROWS = {
    "price_by_name": {"price": 5},
    "secret_column": {"digest": HASH},
    "email_column": {"contact": "ada@example.com"},
    "updated_rows": {"_change_type": "update_postimage"},
    "overwrites_profiles": {"event_type": "$identify", "user_properties": {"plan": "free"}},
    "ignored_group_properties": {"group_properties": {"seats": 3}},
    "too_many_properties": {"event_properties": dict.fromkeys(map(str, range(2_001)), 1)},
}


def test_one_odd_row_never_stops_a_sync(sandbox):
    send(sandbox, write_jsonl("in/1", rows(3))).expect(exit_code=0)
    odd_rows = [odd(n, **one) for n, one in enumerate(ODD_ROWS.values())]
    write_jsonl("in/2", [*rows(3, start=3), *odd_rows])
    write("in/2.csv", as_csv([odd(9, note="café")]).encode("cp1252"))
    reasons = dict.fromkeys([*ODD_ROWS, "invalid_encoding"], 1)
    send(sandbox, "in").expect(exit_code=3, delivered=3, dead_letters_by_reason=reasons)
    replay = ("replay", "--input", "ampfill-output")
    ampfill(*replay).expect(exit_code=3, delivered=0, dead_letters_by_reason=reasons)
    mends = ("--price_as_property", "--exclude", "digest", "contact", "--skip_user_properties_sync")
    ampfill(*replay, *mends).expect(delivered=4, revenue={})
    assert not any(text in json.dumps(sandbox.events) for text in (HASH, "@", "free"))


def test_a_new_column_in_a_sync_is_still_a_question(sandbox):
    send(sandbox, write_jsonl("in/1", rows(3))).expect(exit_code=0)
    write_jsonl("in/2", rows(3, start=3, password="c0ffee"))
    assert kinds(send(sandbox, "in")) == ["secret_column"]
    assert "secret_column" in ampfill("status").text
    send(sandbox, "in", "--exclude", "password").expect(exit_code=0, delivered=3)
    assert numbers(sandbox.events) == list(range(6))


def test_a_few_addresses_in_a_column_or_in_a_vendors_properties_are_a_note():
    searches = [row(n, query="tea" if n else "ada@example.com") for n in range(3)]
    tracked = track(0, properties={"email": "ada@example.com", "token": "c0ffee"})
    for flags in ([write_jsonl("f", searches)], in_segment(tracked)(0)):
        run = ampfill("check", "--input", *flags)
        run.expect(exit_code=0, warnings_by_kind={"personal_data": 1})


@pytest.mark.parametrize(
    "name",
    ["password", "userPassword", "pwd_hash", "API Key", "refresh_token", "card_number", "cvv"],
)
def test_names_of_secrets(name):
    assert Mapped([row(**{name: "c0ffee"})]).doubts == {"secret_column": 1}
    named = COLUMNS + f"event_properties: {{fields: [{name}]}}"
    assert Mapped([row(**{name: "c0ffee"})], yaml=named).doubts == {}


@pytest.mark.parametrize(
    "column",
    [
        {"has_password": "maybe"},
        {"password": True},
        {"password_strength": "weak"},
        {"token_count": 12},
        {"secretary": "Lin"},
        {"order": "4111111111111112"},
        {"image": "logo@2x.png"},
        {"event_type": "Purchase", "price": 5},
        {"price": 5, "revenueType": "income"},
        {"price": 0},
    ],
)
def test_columns_that_raise_no_doubt(column):
    assert Mapped([row(**column)]).doubts == {}


@pytest.mark.long
def test_a_busy_users_updates_are_a_question_and_in_a_sync_are_held(sandbox):
    now = int(time.time() * 1000)
    busy = [odd(n, time=now - n, user_properties={"step": n}) for n in range(1_801)]
    flags = (write_jsonl("f", [*rows(40_000), *busy]), "--device_rate", 1e6)
    assert kinds(send(sandbox, *flags)) == ["too_many_property_updates"]
    send(sandbox, write_jsonl("first", rows(1))).expect(delivered=1)
    run = send(sandbox, *flags)
    run.expect(delivered=39_999, dead_letters_by_reason={"too_many_property_updates": 1_801})


@pytest.mark.parametrize("has_sent", [False, True])
def test_a_column_that_no_row_has_is_asked_about_only_before_the_first_send(has_sent):
    tally = Tally()
    tally.paths_wanted.note(["amuont"])
    tally.waiting["", ()] = 5
    verdict = judge(tally, VerdictSettings(), has_sent)
    assert (verdict.sends, tally.warnings["column_never_seen"]) == (has_sent, has_sent)


def test_a_run_with_a_question_leaves_no_mark_on_the_next(sandbox):
    """It had chosen which event books the order, and the answer changes that event."""
    flags = in_segment(order(0), track(1, password="c0ffee"))(0)
    assert kinds(send(sandbox, *flags)) == ["secret_column"]
    mapping = "extends: segment\nrename_events: {Order Completed: Paid}\n"
    flags = (flags[0], "--mapping", write("m.yaml", mapping), "--exclude", "password")
    send(sandbox, *flags).expect(exit_code=0, delivered=2, revenue={"": 30})
    assert [json.loads(path.read_text()) for path in Path().glob("*/ledger/types/*")] == [
        ["Clicked", "Paid"]
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    sorted(
        QUESTIONS.keys()
        - {
            "old events in time order",
            "too many types",
            "too many properties",
            "Windows-1252",
            "an updated table with no id",
            "an updated Iceberg table",
        }
    ),
)
def test_init_foresees_what_its_sample_shows(name):
    path = QUESTIONS[name].make(20)[0]
    draft = write("draft.yaml", ampfill("init", "--input", path).text)
    ampfill("check", "--input", path, "--mapping", draft).expect(exit_code=0, revenue={})


def test_init_asks_for_the_key_that_it_cannot_guess():
    [path] = QUESTIONS["an updated table with no id"].make(20)
    assert "# key: []  # this table's rows get updated" in ampfill("init", "--input", path).text


@needs_samples
@pytest.mark.long
@pytest.mark.parametrize("preset", ["ga4", "snowplow", "amplitude", "clickstream"])
def test_public_samples_go_with_no_flag(sandbox, preset):
    run = send(sandbox, SAMPLES / preset, *("--mapping", preset) * (preset != "clickstream"))
    run.expect(
        exit_code=0, already_sent=0, delivered=run.summary["rows_read"] - run.summary["merged"]
    )
    assert sandbox.store.profiles.users == {}
