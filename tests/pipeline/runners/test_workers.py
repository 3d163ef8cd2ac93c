import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from ampfill.pipeline import graph
from ampfill.pipeline.commands.registry import Arguments, load_command
from ampfill.pipeline.commands.send import prepare
from ampfill.pipeline.job import plan_job
from ampfill.pipeline.sandbox.store import Response
from tests.support import KEY, ROOT, Run, row, rows, send, write, write_jsonl

pytestmark = pytest.mark.beam
MAPPING = """
def to_events(row):
    return [{"event_properties": {"n": row.pop("n"), "note": row.pop("note", None)}} | row]
"""
COMPARED = (
    *("rows_read", "filtered", "fanned_out", "delivered", "already_sent", "dead_letters", "files"),
    *(
        "dead_letters_by_reason",
        "warnings_by_kind",
        "time_range",
        "events_by_type",
        "events_by_day",
    ),
)


@pytest.fixture
def local(start_sandbox):
    """A local run to compare with, and the flags that give its input."""
    write_jsonl("in/a", [*rows(2_500), "{", row(1, device_id="abc"), row(2, note="poison")])
    write_jsonl("in/b", rows(500, start=2_500, user_id="unknown"))
    flags = ("--mapping", write("m.py", MAPPING), "--api_key_file", write("key", KEY))
    sandbox = start_sandbox(deduplicate=False, reject="poison")
    return send(sandbox, "in", *flags, "--output", "local"), sandbox.events, flags


def by_id(events):
    return sorted(events, key=lambda event: event["insert_id"])


def has_namespaces():
    return shutil.which("unshare") and subprocess.run(["unshare", "-rn", "true"]).returncode == 0


@pytest.mark.long
@pytest.mark.skipif(not has_namespaces(), reason="needs `unshare` to keep gRPC ports on loopback")
@pytest.mark.parametrize("order", ["any", "time"])
def test_workers_in_other_processes_give_the_same_events_and_summary(local, order, monkeypatch):
    expected, events, flags = local
    monkeypatch.delenv("AMPLITUDE_API_KEY")
    monkeypatch.setenv("PYTHONPATH", f"{os.environ['PYTHONPATH']}{os.pathsep}{ROOT}")
    command = [
        "unshare",
        "-rn",
        sys.executable,
        "-m",
        "tests.pipeline.runners.portable_run",
        "in",
        *flags,
    ]
    more = ["--order", order, "--range_bytes", "50000", "--partitions", "5"]
    done = subprocess.run([*command, *more], capture_output=True, text=True, timeout=280)
    assert done.returncode == 3, done.stdout + done.stderr
    [folder] = Path("ampfill-output/runs").iterdir()
    assert Run(3, "", folder).counts(*COMPARED) == expected.counts(*COMPARED)
    arrived = json.loads(Path("events.json").read_text())
    assert by_id(arrived) == by_id(events)
    if order == "time":
        assert sorted(arrived, key=lambda e: e["device_id"]) == sorted(
            arrived, key=lambda e: (e["device_id"], e["time"])
        )


def test_bundles_processed_twice_change_nothing(local, start_sandbox):
    expected, events, flags = local
    sandbox = start_sandbox(reject="poison")
    run = send(sandbox, "in", *flags, "--direct_runner_bundle_repeat", 1)
    assert sandbox.store.duplicates == 0
    assert run.counts(*COMPARED) == expected.counts(*COMPARED)
    assert by_id(sandbox.events) == by_id(events)
    assert len(run.letters) == len(expected.letters) == 3


class NoAttachments:
    def files(self, summary):
        return {}

    def announce(self, summary):
        pass


def run_for_metrics(given):
    command = load_command("send")
    runner, settings = prepare(command, Arguments(given))
    pipeline = beam.Pipeline(FnApiRunner(), runner.options)
    job = plan_job("send", command.request(settings), runner, sends=True)
    graph.build(pipeline, job, command, NoAttachments())
    return pipeline.run().metrics().query()


def test_metrics(start_sandbox):
    sandbox = start_sandbox()
    throttled = Response(429, {"throttled_devices": {"device-00000": 9}})
    sandbox.intercept = lambda events: len(sandbox.requests) == 1 and throttled
    path = write_jsonl("f", [*rows(150, devices=1), "{"])
    given = {"input": (path,), "endpoint": f"{sandbox.url}/batch", "throttle_wait": 1.5}
    metrics = run_for_metrics(given)

    def total(name):
        return sum(one.committed for one in metrics["counters"] if one.key.metric.name == name)

    assert list(map(total, ("rows_read", "events_delivered", "dead_letters"))) == [151, 150, 1]
    assert total("events_throttled") == 150
    assert total("cumulativeThrottlingSeconds") >= 1
    assert [one.committed.count for one in metrics["distributions"]] == [len(sandbox.requests)]


@pytest.mark.long
def test_a_pace_of_our_own_is_not_signalled_as_throttling(sandbox):
    path = write_jsonl("f", rows(150))
    given = {"input": (path,), "endpoint": f"{sandbox.url}/batch", "max_rate": 50}
    counters = run_for_metrics(given)["counters"]
    assert len(sandbox.events) == 150
    assert not sum(one.committed for one in counters if "Throttling" in one.key.metric.name)
