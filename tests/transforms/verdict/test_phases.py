"""Whatever ends a run in either phase, the next one loses nothing and doubles nothing."""

import os
import resource
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import (
    AMPFILL,
    kill_in_mid_run,
    numbers,
    rows,
    send,
    wait_until,
    write,
    write_jsonl,
)
from tests.transforms.verdict.cases import HELD

STALLING = """
import os, pathlib, time

def to_events(row):
    if row["n"] == 29_999 and os.environ.get("STALL"):
        pathlib.Path("stalled").touch()
        time.sleep(60)
    return {"event_properties": {"n": row.pop("n")}} | row
"""


@pytest.fixture
def temporary(monkeypatch):
    Path("tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("tmp").resolve()))
    return Path("tmp")


def holding_events(*folders):
    files = (path for folder in folders for path in Path(folder).rglob("*") if path.is_file())
    return [
        path
        for path in files
        if b"Clicked" in path.read_bytes() and path.suffix not in (".json", ".html")
    ]


def test_a_wrong_key_is_found_before_anything_is_read(start_sandbox):
    sandbox = start_sandbox(key="another-key")
    send(sandbox, write_jsonl("f", rows(10))).expect(exit_code=1, rows_read=0)
    assert (sandbox.key_checks, sandbox.requests) == (1, [])


@pytest.mark.long
def test_a_kill_while_reading(sandbox, temporary):
    flags = [write_jsonl("f", rows(30_000)), "--mapping", write("m.py", STALLING), "--processes=0"]
    command = [AMPFILL, "send", "--input", *flags, "--endpoint", f"{sandbox.url}/batch"]
    with subprocess.Popen(command, env=os.environ | {"STALL": "1"}) as process:
        wait_until(Path("stalled").exists)
        links = Path(f"/proc/{process.pid}/fd").iterdir()
        [waiting] = (link.stat() for link in links if link.readlink().parent == temporary.resolve())
        process.kill()
    # The events were waiting in a file that has no name, and that only its owner could read.
    assert (waiting.st_size > 1e6, waiting.st_nlink, waiting.st_mode & 0o077) == (True, 0, 0)
    assert (sandbox.requests, list(filter(Path.is_file, temporary.rglob("*")))) == ([], [])
    send(sandbox, *flags).expect(exit_code=0, delivered=30_000)
    assert numbers(sandbox.events) == list(range(30_000))
    assert holding_events("ampfill-output", temporary) == []


@pytest.mark.long
@pytest.mark.parametrize("order", ["any", "time"])
def test_a_kill_while_sending(start_sandbox, temporary, order):
    sandbox = start_sandbox()
    flags = [write_jsonl("f", rows(5_000, devices=500)), "--batch_size=100", f"--order={order}"]
    kill_in_mid_run(sandbox, ["send", "--input", *flags, "--endpoint", f"{sandbox.url}/batch"], 5)
    assert 0 < len(sandbox.events) < 5_000
    send(sandbox, *flags).expect(exit_code=0, unsent=0)
    assert numbers(sandbox.events) == list(range(5_000))
    assert holding_events("ampfill-output", temporary) == []


@pytest.mark.long
@pytest.mark.parametrize("name", [n for n, case in HELD.items() if case.sent and "sheet" not in n])
def test_a_row_is_still_held_when_the_run_that_sent_its_like_left_no_letters(sandbox, name):
    reason, _, make = HELD[name]
    flags = make(5)
    send(sandbox, *flags)
    for left_by_a_finished_run in ("runs", "ledger/inputs"):
        shutil.rmtree(Path("ampfill-output", left_by_a_finished_run))
    again = send(sandbox, *flags)
    again.expect(delivered=0, dead_letters_by_reason={reason: 1})


@pytest.mark.long
def test_a_full_disk_while_reading(sandbox, temporary):
    def with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, 2_000_000))

    path = write_jsonl("f", rows(60_000, devices=5_000))
    command = [AMPFILL, "send", "--input", path, "--endpoint", f"{sandbox.url}/batch"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=with_little_room)
    assert (done.returncode, sandbox.requests, list(temporary.iterdir())) == (1, [], [])
    assert "Set TMPDIR to a folder with more room" in done.stderr
    send(sandbox, path).expect(exit_code=0, delivered=60_000)
    assert numbers(sandbox.events) == list(range(60_000))
