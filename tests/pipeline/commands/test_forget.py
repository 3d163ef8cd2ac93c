import itertools
import shutil
from pathlib import Path

import pytest

from ampfill.transforms.core.receipts import type_code
from tests.pipeline.test_migrations import files_in, restored
from tests.support import (
    T0,
    ampfill,
    cut_off_after,
    kill_in_mid_run,
    numbers,
    row,
    rows,
    send,
    status,
    write,
    write_jsonl,
)
from tests.transforms.verdict.cases import order
from tests.transforms.verdict.test_volume import night

WEEK = 7 * 24


def send_file(sandbox, name, given, *flags):
    write_jsonl(f"in/{name}", given)
    return send(sandbox, "in", *flags).folder.name


def forget_later(clock, run_id, **how):
    clock.wait(hours=WEEK + 0.1)
    run = ampfill("forget", run_id, "--deleted", **how)
    assert run.code == 0, run.text


def test_it_says_what_to_delete_and_waits_for_amplitude_to_forget(start_sandbox, clock):
    sandbox = start_sandbox()
    good = send_file(sandbox, "a", [*rows(3), row(3, event_type="Kept")])
    clock.wait(hours=2)
    identify = row(9, event_type="$identify", user_id="user-1")
    bad = send_file(sandbox, "b", [*rows(6), row(3, event_type="Kept"), identify])
    before = files_in("ampfill-output")
    plan = ampfill("forget", bad)
    assert plan.code == 0
    for text in ("3  Clicked\n\n", "2030-03-01 12:00 to 12:59", "2030-03-08 12:21 UTC", "profiles"):
        assert text in plan.text
    assert [name for name in ("Kept", "$identify", good) if name in plan.text] == []
    clock.wait(hours=WEEK - 0.1)
    early = ampfill("forget", bad, "--deleted")
    assert (early.code, "again from 2030-03-08 12:21 UTC" in early.text) == (2, True)
    assert files_in("ampfill-output") == before
    clock.wait(hours=0.2)
    config = write("sync/c.yaml", "{input: ../in, output: ../ampfill-output}")
    assert "Forgot 4 events" in ampfill("forget", "--config", config, "--deleted", bad).text
    assert "already forgotten" in ampfill("forget", f"ampfill-output/runs/{bad}/").text
    sandbox.reset()
    send(sandbox, "in").expect(exit_code=0, delivered=4)
    assert numbers(one for one in sandbox.events if one["event_type"] == "Clicked") == [3, 4, 5]
    send(sandbox, "in").expect(delivered=0)


def test_it_names_other_runs_that_the_deletion_would_hit(sandbox, clock):
    first = send_file(sandbox, "a", rows(2))
    other_type = send_file(sandbox, "b", [row(2, event_type="Viewed")])
    text = ampfill("forget", send_file(sandbox, "c", rows(2, start=3))).text
    assert (first in text, other_type in text) == (True, False)


def test_it_names_no_type_that_only_shares_a_code(sandbox, clock):
    twin = next(f"T{n}" for n in itertools.count() if type_code(f"T{n}") == type_code("Clicked"))
    send_file(sandbox, "a", [row(0, event_type=twin)])
    run_id = send_file(sandbox, "b", [row(1)])
    assert twin not in ampfill("forget", run_id).text
    shutil.rmtree("ampfill-output/runs")
    assert f"cannot tell apart: Clicked, {twin}" in ampfill("forget", run_id).text


def test_corrected_rows_go_although_they_were_held_meanwhile(sandbox, clock):
    send_file(sandbox, "a", rows(1))
    bad = send_file(sandbox, "b", rows(3, start=1, plan="wrong"))
    write_jsonl("in/b", rows(3, start=1, plan="right"))
    send(sandbox, "in").expect(dead_letters_by_reason={"changed_since_sent": 3})
    forget_later(clock, bad)
    send(sandbox, "in").expect(exit_code=0, delivered=3)
    assert status()["open_dead_letters"] == {}


def test_an_order_is_booked_again_at_its_corrected_time(sandbox, clock):
    flags = ("--mapping", "segment")
    send_file(sandbox, "a", [order(5) | {"anonymousId": "other-device"}], *flags)
    forget_later(clock, send_file(sandbox, "b", [order(0)], *flags))
    write_jsonl("in/b", [order(0) | {"timestamp": T0 + 3_600_000}])
    send(sandbox, "in", *flags).expect(exit_code=0, delivered=1, merged=0)


def test_after_the_only_run_the_mapping_may_change(sandbox, clock):
    path = write("a.csv", "event,device_id,time\nPaid,device-1,2025-03-01 10:00:00\n")
    forget_later(clock, send(sandbox, path).folder.name)
    send(sandbox, path, "--timezone", "Asia/Tokyo").expect(exit_code=0, delivered=1)


@pytest.mark.long
def test_if_it_is_cut_off_at_any_change_other_runs_receipts_stay_whole(sandbox, clock):
    runs = [send_file(sandbox, n, rows(2, start=2 * n)) for n in range(10)]
    assert len(list(Path("ampfill-output/ledger/receipts").iterdir())) < 5
    clock.wait(hours=WEEK + 1)
    for allowed in itertools.count():
        output = shutil.copytree("ampfill-output", f"cut-{allowed}")
        command = ("forget", runs[3], "--deleted", "--output", output)
        with cut_off_after(allowed):
            if ampfill(*command).code == 0:
                break
        assert status("--output", output)["events_sent"] in (18, 20)
        assert ampfill(*command).code == 0
        sandbox.reset()
        send(sandbox, "in", "--output", output).expect(already_sent=18)
        assert numbers(sandbox.events) == [6, 7]
    assert allowed > 4


@pytest.mark.parametrize("name", ["format-1", "format-2/state"])
def test_a_run_of_an_earlier_release(sandbox, clock, name):
    restored(name)
    run_id = min(Path("ampfill-output/runs").iterdir()).name
    before, [first, *_] = status()["events_sent"], reversed(status()["runs"])
    text = ampfill("forget", run_id).text
    assert ("  Clicked\n" in text, first["started_at"][:10] in text) == (True, True)
    forget_later(clock, run_id)
    assert status()["events_sent"] < before
    if name == "format-1":
        assert "sent 10 events" in text
        send(sandbox, write_jsonl("a", rows(10))).expect(exit_code=0, delivered=10)


def test_receipts_that_an_earlier_release_merged_are_not_taken_for_one_runs(clock):
    ledger = Path(restored("release-2-nights/merged"), "ledger")
    merged = max(ledger.glob("receipts/*"), key=lambda path: path.stat().st_size)
    clock.wait(hours=5 * WEEK)
    run = ampfill("forget", merged.name.split("_")[2], "--deleted")
    assert (run.code, "cannot be forgotten alone" in run.text) == (2, True)
    assert status()["events_sent"] == 100


@pytest.mark.parametrize(
    ("operand", "said"),
    [("yesterday", "no run's id"), ("20300301T102000.000Z-abc", "nothing to forget")],
)
def test_a_run_that_it_does_not_know(sandbox, operand, said):
    send_file(sandbox, "a", rows(1))
    run = ampfill("forget", operand, "--deleted")
    assert (run.code, said in run.text, status()["events_sent"]) == (2, True, 1)


@pytest.mark.long
def test_a_forgotten_spike_goes_again_and_is_then_no_longer_expected(sandbox, clock):
    for number in range(5):
        send_file(sandbox, number, night(number))
    bad = send_file(sandbox, 5, night(5, 20_000), "--accept", "volume_spike")
    forget_later(clock, bad, installed=True)
    ampfill("check", "--input", "in").expect(exit_code=0, delivered=20_000)
    write_jsonl("in/5", night(5))
    send(sandbox, "in").expect(exit_code=0, delivered=500)
    write_jsonl("in/6", night(6, 20_000))
    send(sandbox, "in").expect(exit_code=2)


@pytest.mark.long
def test_a_run_that_was_killed(sandbox, clock):
    sandbox.latency = 3
    write_jsonl("in/a", rows(30))
    command = ["send", "--input", "in", "--endpoint", f"{sandbox.url}/batch"]
    kill_in_mid_run(sandbox, [*command, "--batch_size", "10", "--concurrency", "1"], answered=2)
    sandbox.latency, run_id = 0, status()["runs"][0]["run_id"]
    text = ampfill("forget", run_id).text
    assert ("  Clicked\n" in text, "was cut off" in text) == (True, True)
    forget_later(clock, run_id)
    send(sandbox, "in").expect(exit_code=0, delivered=30)
