import csv
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import pytest

from ampfill.pipeline.sandbox.store import Response
from tests.support import (
    AMPFILL,
    KEY,
    ampfill,
    numbers,
    row,
    rows,
    send,
    wait_until,
    write,
    write_jsonl,
)

MAPPING = (
    "event_type: event_type\ndevice_id: device_id\ntime: time\nevent_properties: {rest: true}\n"
)


def start(sandbox, *flags):
    command = [AMPFILL, "send", "--input", "in", "--endpoint", f"{sandbox.url}/batch", *flags]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def test_a_finished_run_sends_and_reads_nothing_again(sandbox):
    write_jsonl("in/a", rows(100))
    send(sandbox, "in").expect(rows_read=100, delivered=100, already_sent=0)
    again = send(sandbox, "in")
    assert again.code == 0
    again.expect(rows_read=0, delivered=0, already_sent=0)
    assert len(sandbox.requests) == 1
    assert again.summary["files"]["finished_before"] == 1
    shutil.rmtree("ampfill-output/ledger/inputs")
    send(sandbox, "in").expect(rows_read=100, delivered=0, already_sent=100)
    send(sandbox, "in", "--resend").expect(rows_read=100, delivered=100, already_sent=0)


def test_an_overlapping_export_in_another_format_sends_only_what_is_new(sandbox):
    send(sandbox, write_jsonl("first.jsonl", [row(n) | {"n": str(n)} for n in range(300)]))
    with open("second.csv", "w", newline="") as file:
        table = csv.DictWriter(file, sorted(row()))
        table.writeheader()
        table.writerows(reversed(rows(300, start=200)))
    ampfill("check", "--input", "second.csv").expect(rows_read=300, delivered=200, already_sent=100)
    send(sandbox, "second.csv", "--partitions", 3).expect(
        rows_read=300, delivered=200, already_sent=100
    )
    assert numbers(sandbox.events) == list(range(500))


def test_new_grown_and_rewritten_files_are_read(sandbox):
    for name, first in (("same", 0), ("grown", 10), ("rewritten", 20)):
        write_jsonl(f"in/{name}", rows(10, start=first))
    send(sandbox, "in")
    write_jsonl("in/grown", [*rows(10, start=10), row(30)])
    write_jsonl("in/rewritten", [*rows(9, start=20), row(31)])
    write_jsonl("in/new", [row(32)])
    send(sandbox, "in").expect(rows_read=22, delivered=3, already_sent=19)
    assert numbers(sandbox.events) == list(range(33))


@pytest.mark.parametrize(
    "narrow",
    [
        ("--limit", 3),
        ("--since", "2023-11-14T22:13:25Z"),
        ("--until", "2023-11-14T22:13:25Z"),
        ("--min_id_length", 13),
        ("--mapping", "few.yaml"),
    ],
)
def test_a_narrow_run_does_not_finish_a_file_for_a_wider_one(sandbox, narrow):
    write_jsonl("in/a", [*rows(9), row(9, device_id="a-longer-device")])
    write("few.yaml", MAPPING + "where: {n: [1, 2]}")
    wide = ("--mapping", write("all.yaml", MAPPING))
    assert 0 < send(sandbox, "in", *wide, *narrow).summary["delivered"] < 10
    assert send(sandbox, "in", *wide).code == 0
    assert numbers(sandbox.events) == list(range(10))


def test_a_file_with_retryable_dead_letters_is_completed_later(start_sandbox):
    sandbox = start_sandbox(daily_quota=5, deduplicate=False)
    write_jsonl("in/a", rows(20) + rows(10, start=20, device_id="hot-device"))
    send(sandbox, "in").expect(delivered=20, retryable_dead_letters=10)
    sandbox.settings.daily_quota = 100
    send(sandbox, "in").expect(rows_read=30, delivered=10, already_sent=20)


def test_a_ledger_belongs_to_one_key_and_destination(start_sandbox, monkeypatch):
    sandbox = start_sandbox(key=None)
    send(sandbox, write_jsonl("a", rows(5)))
    monkeypatch.setenv("AMPLITUDE_API_KEY", "another-key")
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    refused = send(sandbox, write_jsonl("b", rows(6)))
    assert refused.code == 2
    assert len(sandbox.requests) == 1
    assert "new --output" in refused.text
    assert "--adopt_key" in refused.text
    assert send(sandbox, "b", "--destination", "gateway", "--adopt_key", api="/v1/batch").code == 2
    send(sandbox, "b", "--adopt_key").expect(rows_read=6, delivered=1, already_sent=5)
    assert send(sandbox, "b").code == 0


def test_a_mistyped_key_or_a_mapping_that_sent_nothing_binds_nobody(sandbox, monkeypatch):
    write_jsonl("a", rows(5))
    with monkeypatch.context() as patch:
        patch.setenv("AMPLITUDE_API_KEY", "mistyped")
        assert send(sandbox, "a").code == 1
    assert send(sandbox, write_jsonl("b", rows(5, start=5))).code == 0
    assert send(sandbox, "a", "--time_format", "%Y").code == 3
    send(sandbox, "a").expect(delivered=5)


def test_a_changed_mapping_is_refused_for_input_that_was_sent(sandbox):
    send(sandbox, write_jsonl("a", rows(5)))
    changed = ("--mapping", write("m.yaml", MAPPING + "platform: {value: Web}"))
    shutil.copy("a", "renamed")
    for path in ("a", "renamed"):
        refused = send(sandbox, path, *changed)
        assert refused.code == 2
        assert "--allow_mapping_change" in refused.text
    assert ampfill("check", "--input", "a", *changed).code == 2
    assert send(sandbox, write_jsonl("b", rows(5, start=5)), *changed).code == 0
    send(sandbox, "a", *changed, "--allow_mapping_change").expect(dead_letters=5)
    assert send(sandbox, "a", *changed).code == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("pattern", "change", "words"),
    [
        ("receipts/*", lambda data: data[:-3], "damaged"),
        ("receipts/*", lambda data: b"", "damaged"),
        ("receipts/*", lambda data: data[:-1] + bytes([data[-1] ^ 1]), "damaged"),
        ("receipts/*", lambda data: data[:11] + b"\x63" + data[12:], "newer ampfill"),
        ("inputs/*", lambda data: data[:-9], "damaged"),
        ("ledger.json", lambda data: data[:9], "damaged"),
        ("ledger.json", lambda data: b'{"format_version": 99}', "newer ampfill"),
    ],
)
def test_a_damaged_or_newer_ledger_stops_the_run(sandbox, pattern, change, words):
    send(sandbox, write_jsonl("a", rows(5)))
    [file] = Path("ampfill-output/ledger").glob(pattern)
    file.write_bytes(change(file.read_bytes()))
    run = send(sandbox, write_jsonl("b", rows(6)))
    assert run.code == 1
    assert len(sandbox.requests) == 1
    assert words in run.text
    assert file.name in run.text


def test_a_half_written_file_is_ignored(sandbox):
    write("ampfill-output/ledger/receipts/.0123.tmp", "AMPF")
    assert send(sandbox, write_jsonl("a", rows(5))).code == 0


def test_an_unwritable_ledger_is_found_before_the_first_request(sandbox):
    Path("ampfill-output/ledger").mkdir(parents=True)
    Path("ampfill-output/ledger/receipts").symlink_to("an/unmounted/disk")
    run = send(sandbox, write_jsonl("a", rows(5)))
    assert run.code == 2
    assert sandbox.requests == []
    assert "Cannot write to the ledger" in run.text


def test_sending_stops_when_receipts_cannot_be_written(sandbox):
    def break_ledger(events):
        if len(sandbox.requests) == 1:
            shutil.rmtree("ampfill-output/ledger/receipts")
            write("ampfill-output/ledger/receipts", "not a folder")

    sandbox.intercept = break_ledger
    run = send(sandbox, write_jsonl("a", rows(3_000)), "--max_rate", 50)
    assert run.code == 1
    assert "Cannot write to the ledger" in run.text
    assert len(sandbox.events) < 1_000


def test_kill_9_loses_nothing_and_repeats_only_what_had_no_receipt(sandbox):
    write_jsonl("in/a", rows(600))
    held = threading.Event()
    # The fourth request is ingested, but its reply never comes.
    sandbox.after = lambda: len(sandbox.requests) == 4 and held.wait(60)
    process = start(sandbox, "--batch_size", "50", "--concurrency", "1")
    wait_until(lambda: list(Path("ampfill-output/ledger/receipts").glob("*_150_*")))
    process.kill()
    process.communicate()
    held.set()
    send(sandbox, "in").expect(delivered=450, already_sent=150)
    assert numbers(sandbox.events) == sorted([*range(600), *numbers(sandbox.requests[3]["events"])])


@pytest.mark.long
def test_receipts_are_written_during_a_throttle_wait_and_ctrl_c_stops_it(sandbox):
    throttled = Response(429, {"throttled_devices": {"hot-device": 9}})
    sandbox.intercept = lambda events: (
        any(e["device_id"] == "hot-device" for e in events) and throttled
    )
    write_jsonl("in/a", [*rows(100), row(100, device_id="hot-device")])
    process = start(sandbox, "--throttle_wait", "600")
    wait_until(lambda: list(Path("ampfill-output/ledger/receipts").glob("*.receipts")))
    process.send_signal(signal.SIGINT)
    text = process.communicate(timeout=60)[0]
    assert process.returncode == 1
    assert "ampfill send --input in" in text
    assert "Traceback" not in text
    sandbox.intercept = lambda events: None
    send(sandbox, "in").expect(rows_read=101, delivered=1, already_sent=100)


@pytest.mark.long
def test_two_runs_at_once_lose_and_corrupt_nothing(sandbox):
    write_jsonl("in/a", rows(3_000))
    processes = [start(sandbox, "--max_rate", "600") for _ in range(2)]
    assert [(process.communicate() and process.returncode) for process in processes] == [0, 0]
    assert set(numbers(sandbox.events)) == set(range(3_000))
    send(sandbox, write_jsonl("copy", rows(3_000))).expect(
        rows_read=3_000, delivered=0, already_sent=3_000
    )


@pytest.mark.long
def test_many_runs_leave_few_files(sandbox):
    for hour in range(11):
        write_jsonl(f"in/{hour}", rows(3, start=3 * hour))
        send(sandbox, "in").expect(rows_read=3, delivered=3, already_sent=0)
    assert sum(path.is_file() for path in Path("ampfill-output/ledger").rglob("*")) < 11
