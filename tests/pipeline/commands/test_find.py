import json
import sqlite3
import tempfile
from pathlib import Path

import pytest

from ampfill.transforms.core.search import Sought
from ampfill.transforms.events import searching
from tests import writers
from tests.support import T0, ampfill, jsonl, kill_in_mid_run, row, rows, send, write, write_jsonl
from tests.transforms.verdict.cases import HELD

MAPPING = """
event_type: event_type
device_id: device_id
time: time
revenue: {column: total, optional: true}
event_properties: {fields: {n: n, note: {column: note, optional: true}}}
where: {event_type: {not: [Test]}}
"""


def find(text, *flags, **how):
    run = ampfill("find", text, "--json", *flags, **how)
    assert run.code == 0, run.text
    return json.loads(run.text)


def outcomes(text, *flags):
    found = find(text, *flags)["rows"]
    return [(one["source"].get("line"), one["status"], one["reason"]) for one in found]


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("text", "row", "holds"),
    [
        ("1042", {"order": 1042}, True),
        ("1042", {"order": 1042.0}, True),
        ("1042", {"time": 1700001042000, "total": 10.1042, "code": "x-1042"}, False),
        ("42", {"time": "2025-01-01 10:42:00"}, False),
        ("A-1", {"note": "Refund of A-1."}, True),
        ("A-1", {"A-1": 5}, False),
        ("Ada@Example.com", {"user": {"emails": ["ada@example.com"]}}, True),
        ("Müller/1", {"json": json.dumps({"name": "Müller/1"})}, True),
        ("a.*", {"name": "abc"}, False),
        ("東京", {"city": "東京"}, True),
    ],
)
def test_which_rows_hold_a_value(text, row, holds):
    assert Sought(text).is_in_row(row) == holds


def test_each_row_has_its_fate_and_nothing_is_stored(start_sandbox, monkeypatch):
    sandbox, flags = start_sandbox(reject="poison"), ("--mapping", write("m.yaml", MAPPING))
    given = [
        row(0, order="A-1", total=5),
        row(0, order="A-1", total=5),
        row(1, order="A-1", event_type="Test"),
        row(2, order="A-1", device_id="abc"),
        row(3, order="A-1", note="poison"),
        row(4, order="A-10"),
        row(4, order="A-1"),
        '{"order": "A-1", cut',
    ]
    write_jsonl("in/a", given)
    first = send(sandbox, "in", *flags)
    write_jsonl("in/b", [row(5, order="A-1")])
    monkeypatch.setattr(tempfile, "tempdir", str(Path(write("tmp/.keep", "")).parent.resolve()))
    before = files()
    found = find("A-1", "--input", "in", *flags)["rows"]
    assert [(one["source"]["line"], one["status"], one["reason"]) for one in found] == [
        (1, "sent", None),
        (2, "held", "identical_revenue"),
        (3, "filtered", "by_mapping"),
        (4, "held", "id_too_short"),
        (5, "held", "rejected"),
        (7, "sent", None),
        (8, "held", "invalid_json"),
        (1, "yet_to_go", None),
    ]
    assert (found[0]["run_id"], found[0]["event"]) == (
        first.folder.name,
        min(sandbox.events, key=lambda one: one["time"]),
    )
    assert found[0]["sent_at"] >= first.summary["started_at"][:19]
    text = ampfill("find", "--input", "in/a", *flags, "--", "A-1").text
    assert f"in/a line 1\n  Sent by the run {first.folder.name}, at " in text
    assert "line 4\n  Held by the run" in text
    assert files() == before


def test_before_any_send_and_under_a_question():
    given = [row(0, order="A-1", password="hunter2"), row(1), row(1, order=None)]
    flags = ("--input", write_jsonl("a", given))
    assert outcomes("A-1", *flags) == [(1, "yet_to_go", "secret_column")]
    assert outcomes("device-00001", *flags)[1] == (3, "filtered", "identical_rows")
    text = ampfill("find", "--input=a", "A-1").text
    assert ("No run has written" in text, "hunter2" in text) == (True, False)
    assert "No row holds" in ampfill("find", "B-2", *flags).text
    assert list(Path().iterdir()) == [Path("a")]


def test_why_a_row_is_filtered_and_that_it_was_sent_before(sandbox):
    given = [row(0, order="A-1"), row(1, order="A-1"), row(2, order="A-1", _fivetran_deleted=True)]
    send(sandbox, write_jsonl("a", given[:1]))
    assert outcomes("A-1", "--input", write_jsonl("b", given), "--since", T0 + 1_500) == [
        (1, "sent", None),
        (2, "filtered", "outside_time_range"),
        (3, "filtered", "deleted_rows"),
    ]
    assert outcomes("A-1", "--input", "b", "--sample", "0.001%")[1][2] == "outside_sample"


def test_rows_that_a_replay_sent(sandbox):
    given = [row(0, order="A-1", device_id="abc"), *[row(1, order="A-1", revenue=5)] * 2]
    first = send(sandbox, write_jsonl("a", given)).folder.name
    flags = ("--min_id_length", 3, "--accept", "identical_revenue")
    replay = ampfill("replay", "--input", "ampfill-output", *flags).folder.name
    found = find("A-1", "--input", "a")["rows"]
    assert [(one["status"], one["run_id"]) for one in found] == [
        ("sent", replay),
        ("sent", first),
        ("sent", replay),
    ]


@pytest.mark.long
@pytest.mark.parametrize("name", HELD)
def test_a_held_row_is_never_called_sent(sandbox, name):
    reason, sent, make = HELD[name]
    flags = make(2)
    [letter] = send(sandbox, *flags).letters
    found = find("odd-device", "--input", *flags)["rows"]
    assert [(one["source"], one["reason"]) for one in found if one["status"] == "held"] == [
        (letter["source"], reason)
    ]
    assert len({one["event"]["insert_id"] for one in found if one["status"] == "sent"}) == sent


def test_nothing_of_a_suppressed_person_shows(sandbox):
    theirs = {"user_id": "erased-user-7", "order": "A-1"}
    given = [
        row(0, **theirs),
        row(1, **theirs) | {"time": "never"},
        row(2, **theirs) | {"event_type": "Test"},
        json.dumps(theirs)[:-1],
        row(3, order="A-1", note="referred by erased-user-7"),
    ]
    flags = ("--input", write_jsonl("a", given), "--mapping", write("m.yaml", MAPPING))
    send(sandbox, *flags[1:])
    ampfill("suppress", "--input", write("ids", "erased-user-7\n"))
    found = find("A-1", *flags)
    assert [one["source"]["line"] for one in found["rows"]] == [5]
    assert "erased-user-7" not in json.dumps(found)
    assert find("erased-user-7", *flags) == find("device-00000", *flags) == find("nobody", *flags)


def test_a_config_file_with_a_cursor_and_a_table_of_users(sandbox):
    with sqlite3.connect("shop.db") as database:
        database.execute("CREATE TABLE t (event_type, user_id, time INTEGER, n INTEGER)")
        values = [("Paid", f"user-{n}", T0 + n, n * 100_000) for n in range(3)]
        database.executemany("INSERT INTO t VALUES (?, ?, ?, ?)", values)
    database.close()
    write("users.csv", "id,plan\nuser-0,pro\n")
    write("users.yaml", "{kind: users, user_id: id, user_properties: {rest: true}}")
    config = """
    inputs:
      orders: {database: "sqlite:///shop.db", query: SELECT * FROM t, cursor_column: n}
      users: {input: users.csv, mapping: users.yaml}
    """
    flags = ("--config", write("c.yaml", config), "--endpoint", f"{sandbox.url}/batch")
    ampfill("send", *flags).expect(delivered=4)
    found = find("user-0", *flags)["rows"]
    assert [(one["input"], one["status"]) for one in found] == [
        ("orders", "sent"),
        ("users", "sent"),
    ]


def test_too_many_rows_and_files_that_cannot_be_read(monkeypatch):
    monkeypatch.setattr(searching, "MOST_ROWS", 3)
    write_jsonl("in/a", rows(5))
    write("in/b.gz", b"\x1f\x8b\x08 cut")
    found = find("Clicked", "--input", "in")
    assert (len(found["rows"]), found["rows_not_shown"], found["unread"]) == (3, 2, 1)


@pytest.mark.parametrize("arguments", [(), ("--input", "a", "A-1"), (" ", "--input", "a")])
def test_it_needs_its_text(arguments):
    write_jsonl("a", rows(1))
    run = ampfill("find", *arguments)
    assert (run.code, "ampfill find A-1042" in run.text) == (2, True)


@pytest.mark.long
def test_a_large_input_in_helper_processes_after_a_kill(sandbox):
    write("a", jsonl(rows(60_000)))
    command = ["send", "--input", "a", "--endpoint", f"{sandbox.url}/batch", "--concurrency", "1"]
    [request] = kill_in_mid_run(sandbox, command, answered=0)
    in_flight = request["events"][-1]["event_properties"]["n"]
    [found] = find(in_flight, "--input", "a", "--processes", 2, installed=True)["rows"]
    assert (found["source"]["line"], found["reason"]) == (in_flight + 1, "may_have_arrived")
    assert outcomes(59_999, "--input", "a") == [(60_000, "yet_to_go", None)]


@pytest.mark.long
@pytest.mark.parametrize(
    "writer", [writers.jsonl, writers.delimited, writers.parquet, writers.avro]
)
def test_a_column_that_the_mapping_never_reads_far_into_a_file(writer):
    given = [row(n, order=f"A-{n}") for n in range(60_000)]
    writer(given, path := Path("a"))
    [found] = find("A-59000", "--input", path, "--mapping", write("m.yaml", MAPPING))["rows"]
    assert (found["status"], found["event"]["time"]) == ("yet_to_go", given[59_000]["time"])
