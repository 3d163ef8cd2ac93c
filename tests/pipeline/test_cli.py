import os
import pty
import re
import socket
import subprocess
import sys
from dataclasses import fields

import pytest
import requests
from apache_beam.options.pipeline_options import PipelineOptions

from ampfill.pipeline.config.options import Options
from tests.conftest import ESCAPES
from tests.support import AMPFILL, KEY, ampfill, rows, send, write, write_jsonl


@pytest.mark.parametrize("arguments", [["--help"], ["send", "--help"], ["sandbox", "--help"]])
def test_help_does_not_import_beam(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ampfill", *arguments],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert "usage: ampfill" in done.stdout
    assert "apache_beam" not in done.stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--maping", "m.yaml"], "Did you mean --mapping?"),
        (["--map=m.yaml"], "Unknown flag --map."),
        (["--temp_locaton=x"], "--temp_location"),
        ([f"--api_key={KEY}"], "No flag takes a key"),
        (["--api_key_file", KEY], "takes a file's path"),
        (["--api_key_secret", KEY], "takes a name like"),
        (["--reason", "x"], "does not apply"),
        (["--resend", "maybe"], "true or false"),
        (["--batch-size", "0"], "above 0"),
        (["--batch_size", "2001"], "2,000 at most"),
        (["--max_rate", "nan"], "above 0"),
        (["--since", "2024"], "Write it like"),
        (["--since", "2024-02-01", "--until", "2024-01-01"], "before --until"),
        (["--timezone", "CST"], "not a time zone"),
        (["--encoding", "rot13"], "unknown"),
        (["--mapping", "ga5"], "Did you mean ga4?"),
        (["--mapping", "ga4"], "finds no time"),
        (["--mapping", "gone.yaml"], "No such file"),
        (["--input", "*.avro"], "matches no file"),
        (["--output", "f/out"], "Cannot write to --output"),
        (["--query", "SELECT 1"], "either --input"),
        (["--cursor_column", "c"], "for queries"),
        (["--runner", "Datflow"], "DataflowRunner"),
        (["--runner", "DataflowRunner"], "on gs://"),
        (["--runner", "PortableRunner"], "--job_endpoint"),
    ],
)
def test_a_mistake_exits_2_with_its_fix_and_sends_nothing(sandbox, flags, words):
    run = send(sandbox, write_jsonl("f", rows(1)), *flags)
    assert run.code == 2
    assert sandbox.requests == []
    assert KEY not in run.text
    assert words in run.text


def test_a_missing_key_or_column_exits_2(sandbox, monkeypatch):
    run = send(sandbox, write("f.csv", "who,event,timestamp,event_time\nx,y,1,2\n"))
    assert run.code == 2
    assert "who, event, timestamp, event_time" in run.text
    monkeypatch.delenv("AMPLITUDE_API_KEY")
    run = send(sandbox, write_jsonl("f", rows(1)))
    assert run.code == 2
    assert "AMPLITUDE_API_KEY" in run.text


def test_both_spellings_and_beams_own_options_work(sandbox):
    flags = (
        "--skip-user-properties-sync=TRUE",
        "--resend",
        "false",
        "--runner=DirectRunner",
        "--job-name",
        "j",
    )
    assert send(sandbox, write_jsonl("f", rows(1)), *flags).code == 0
    assert sandbox.events[0]["$skip_user_properties_sync"] is True


def test_no_flag_hides_one_of_beams():
    assert {option.name for option in fields(Options)}.isdisjoint(
        PipelineOptions([]).get_all_options()
    )


def test_the_sandbox_command():
    with subprocess.Popen(
        [AMPFILL, "sandbox", "--port", "0"], stdout=subprocess.PIPE, text=True
    ) as process:
        url = re.search(r"http://[\d.]+:\d+", process.stdout.readline())[0]
        ampfill("send", "--input", write_jsonl("f", rows(3)), "--endpoint", f"{url}/batch")
        stats = requests.get(f"{url}/stats", timeout=5).json()
        taken = ampfill("sandbox", "--port", url.rpartition(":")[2], installed=True)
        process.terminate()
        assert "holds 3 events" in process.stdout.read()
    assert stats["events"] == 3
    assert taken.code == 2
    assert process.returncode == 0


@pytest.mark.long
def test_a_terminal_gets_a_live_display(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = pty.openpty()
    with subprocess.Popen([AMPFILL, "demo"], stdout=subprocess.DEVNULL, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while b"ids waiting on throttles" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"Step 2 of 2: " in shown
    assert process.returncode == 0


def test_the_guard_fails_a_connection_that_is_not_loopback():
    with pytest.raises(PermissionError):
        sys.audit("socket.connect", socket.socket, ("host.invalid", 443))
    assert ESCAPES.read_text() == "host.invalid\n"
    ESCAPES.unlink()
