"""Rows that change after a run was cut off. The sandbox drops no duplicates here."""

import json
import shutil
from pathlib import Path

import pytest

from ampfill.pipeline.sandbox.store import Response
from tests.support import (
    ampfill,
    kill_in_mid_run,
    numbers,
    row,
    rows,
    send,
    with_workers,
    write,
    write_jsonl,
)

KEYED = "{event_type: event_type, device_id: device_id, time: time, key: [n],\n"
KEYED += " event_properties: {fields: [n, plan]}}"


def notes():
    return list(Path("ampfill-output/ledger").glob("in_flight/*"))


def kill_in_first_request(sandbox, path, *flags):
    """It holds five events, which are ingested."""
    command = ["send", "--input", path, "--endpoint", f"{sandbox.url}/batch", *flags]
    assert kill_in_mid_run(sandbox, [*command, "--batch_size", "5", "--concurrency", "1"], 0)
    return numbers(sandbox.events)


def held(run):
    return numbers(letter["event"] for letter in run.letters)


@pytest.mark.long
def test_only_those_that_were_in_flight_and_have_changed_are_held(sandbox):
    in_flight = kill_in_first_request(sandbox, write_jsonl("a", rows(20, plan="free")))
    same = in_flight.pop()
    write_jsonl("a", [row(n, plan="free" if n == same else "pro") for n in range(20)])
    run = send(sandbox, "a", "--changed_rows", "skip")
    run.expect(exit_code=3, delivered=16, warnings_by_kind={"changed_in_flight": 4})
    assert held(run) == in_flight
    assert len({event["insert_id"] for event in sandbox.events}) == 20
    replay = ("replay", "--input", "ampfill-output")
    assert "cut off" in ampfill(*replay).letters[0]["message"]
    ampfill(*replay, "--changed_rows", "skip").expect(exit_code=0, delivered=0)
    # The notes of those four stay, for as long as exports may have their rows.
    assert held(send(sandbox, shutil.copy("a", "b"))) == in_flight


def test_held_rows_that_never_arrived_are_sent_by_a_replay(sandbox):
    sandbox.intercept = lambda events: Response(503, b"")
    send(sandbox, write_jsonl("a", rows(3)), "--retry_for", 0.5)
    sandbox.intercept = lambda events: None
    run = send(sandbox, write_jsonl("a", rows(3, plan="pro")))
    [letters] = run.folder.glob("dead_letters/*")
    write_jsonl(letters, [one for one in run.letters if numbers([one["event"]]) != [0]])
    ampfill("replay", "--input", run.folder, "--changed_rows", "send").expect(exit_code=0)
    assert numbers(sandbox.events) == [1, 2]
    assert json.loads(ampfill("status", "--json").text)["open_dead_letters"] == {}


@pytest.mark.long
@pytest.mark.parametrize("mapping", [None, KEYED])
def test_a_finished_run_leaves_no_notes(sandbox, mapping):
    flags = ("--mapping", write("m.yaml", mapping)) if mapping else ()
    kill_in_first_request(sandbox, write_jsonl("a", rows(20, plan="free")), *flags)
    assert notes()
    send(sandbox, "a", *flags).expect(exit_code=0, delivered=20)
    assert notes() == []


def test_a_keyed_row_is_held_only_if_it_has_moved_to_another_device(sandbox):
    flags = ("--mapping", write("m.yaml", KEYED))
    moved = kill_in_first_request(sandbox, write_jsonl("a", rows(9, plan="free")), *flags)[0]
    changed = rows(9, plan="pro")
    changed[moved]["device_id"] = "elsewhere"
    assert held(send(sandbox, write_jsonl("a", changed), *flags)) == [moved]


@pytest.mark.long
@with_workers
def test_a_killed_runs_file_counts_as_finished_beside_a_newer_one(sandbox, flags):
    line_items = [row(0, n=30), row(0, n=31)]
    write_jsonl("in/1a", rows(10, start=1, plan="free") + line_items[:1])
    write_jsonl("in/1b", line_items[1:])
    kill_in_first_request(sandbox, "in")
    write_jsonl("in/0", rows(10, start=6, plan="pro"))
    ampfill("check", "--input", "in").expect(delivered=17, dead_letters=5)
    assert held(send(sandbox, "in", *flags)) == [6, 7, 8, 9, 10]
    assert sorted(set(numbers(sandbox.events))) == [*range(1, 16), 30, 31]
    assert len({event["insert_id"] for event in sandbox.events}) == 17


@pytest.mark.parametrize(("status", "is_unsure"), [(503, True), (401, False), (429, False)])
def test_only_a_reply_that_leaves_it_open_keeps_a_note(sandbox, status, is_unsure):
    sandbox.intercept = lambda events: Response(status, b"")
    assert send(sandbox, write_jsonl("a", rows(3)), "--retry_for", 0.5).code == 1
    assert bool(notes()) == is_unsure
    sandbox.intercept = lambda events: None
    send(sandbox, write_jsonl("a", rows(3, plan="pro"))).expect(dead_letters=3 * is_unsure)
