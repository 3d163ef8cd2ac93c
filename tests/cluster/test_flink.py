"""What a local run does, a Flink cluster does too."""

import contextlib
import json
import threading
from collections import Counter
from pathlib import Path

import pytest

from ampfill.pipeline.sandbox.store import Response
from tests.cluster.flink import Cluster
from tests.library.support import python
from tests.support import KEY, T0, ampfill, numbers, row, rows, send, write, write_jsonl
from tests.transforms.events.test_reshaping import write_modules
from tests.transforms.read.lakehouse.tables import KEYED, Delta, Iceberg, orders
from tests.transforms.test_sessions import at, found
from tests.transforms.verdict.test_order import histories, with_anonymous_upgrades

pytestmark = pytest.mark.cluster
COMPARED = (
    *("exit_code", "rows_read", "filtered", "delivered", "already_sent", "dead_letters", "unsent"),
    *(
        "dead_letters_by_reason",
        "warnings_by_kind",
        "by_input",
        "profiles",
        "events_by_day",
        "files",
    ),
)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("flink"), stack)


@pytest.fixture(scope="module")
def portable(cluster):
    with cluster.job_server() as flags:
        yield flags


@pytest.fixture
def key():
    return "--api_key_file", write("key", KEY)


def in_order(values):
    return sorted(json.dumps(value, sort_keys=True) for value in values)


def test_events_and_profiles_are_the_same_as_locally(cluster, start_sandbox, key):
    write_jsonl("in/a", [*rows(2_000), "{", row(1, device_id="abc"), row(2_000, note="poison")])
    write_jsonl("in/b", rows(500, start=1_900))
    write_jsonl("users", [{"id": f"user-{n}", "plan": n % 3 or None} for n in range(200)])
    write("u.yaml", "kind: users\nuser_id: id\nuser_properties: {rest: true}")
    write("c.yaml", "inputs:\n  events: in\n  users: {input: users, mapping: u.yaml}")
    results = []
    for output, flags in (("local", ()), ("flink", cluster.flags)):
        sandbox = start_sandbox(deduplicate=False, reject="poison")
        where = ("--output", output, "--endpoint", f"{sandbox.url}/batch")
        run = ampfill("send", "--config", "c.yaml", *where, *key, *flags, installed=True)
        assert run.code == 3, run.text
        events = [one for one in sandbox.events if one["event_type"] != "$identify"]
        closing = run.text.partition(" Read ")[2].partition("Dead letters")[0]
        profiles = sandbox.store.profiles.users
        results.append(
            (run.counts(*COMPARED), in_order(events), in_order(run.letters), profiles, closing)
        )
    assert results[0] == results[1]


def test_a_question_in_one_workers_rows_holds_back_every_workers_events(portable, sandbox, key):
    write_jsonl("in/a", rows(2_000))
    write_jsonl("in/b", [*rows(2_000, start=2_000), row(4_000, password="c0ffee")])
    run = send(sandbox, "in", *portable, *key, installed=True)
    run.expect(exit_code=2, rows_read=4_001, delivered=0, unsent=4_001)
    [question] = run.summary["questions"]
    assert (question["kind"], question["count"], sandbox.requests) == ("secret_column", 1, [])
    assert (run.code, "--exclude password" in run.text) == (2, True)
    run = send(sandbox, "in", *portable, *key, "--exclude", "password", installed=True)
    run.expect(exit_code=0, delivered=4_001)
    assert numbers(sandbox.events) == list(range(4_001))


def test_reshape_with_its_modules_and_sessions_over_two_nights(portable, sandbox, key):
    flags = (*portable, *key, "--mapping", write_modules("own", "sent"))
    write("own/base.yaml", Path("own/base.yaml").read_text()[:-1] + ", session_id: {gap: 30m}}")
    for night, minutes in enumerate([(45, 0, 100, 20), (200, 100, 110)]):
        given = [one for n in range(40) for one in at(*minutes, device=f"device-{n}", n=1)]
        send(sandbox, write_jsonl(f"{night}", given), *flags, installed=True).expect(exit_code=0)
    expected = [(0, 0), (20, 0), (45, 0), (100, 100), (110, 100), (200, 200)]
    assert found(sandbox.events) == sorted(expected * 40)
    assert {event["event_type"] for event in sandbox.events} == {"SENT"}


def test_each_users_last_value_wins_across_devices(portable, sandbox, key):
    given = with_anonymous_upgrades(500)
    write_jsonl("in/a", given[::2])
    write_jsonl("in/b", given[1::2])
    run = send(sandbox, "in", *portable, *key, "--skip_user_properties_sync=false", installed=True)
    run.expect(exit_code=0, delivered=1_500)
    assert histories(sandbox) == [["free", "pro", "team"]] * 500


@pytest.mark.parametrize("kind", [Delta, Iceberg])
def test_a_table_over_two_nights(portable, sandbox, key, kind):
    table, flags = kind(), (*portable, *key, "--mapping", write("m.yaml", KEYED))
    table.append(orders(range(600)))
    table.mark_deleted({0, 7, 599})
    send(sandbox, table.path, *flags, "--range_bytes", 2_000, installed=True).expect(delivered=597)
    table.update({1}, "changed")
    table.append(orders(range(600, 700)))
    table.compact()
    send(sandbox, table.path, *flags, installed=True).expect(exit_code=0, delivered=100)
    assert numbers(sandbox.events) == table.live()


SINK = """
import json, sys
import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
import ampfill

def to_events(row):
    row["event_properties"] = {"n": row.pop("n")}
    return row

def save(element, path):
    with open(path, "a") as file:
        print(json.dumps(element), file=file)

folder, endpoint, *flags = sys.argv[1:]
where = {"output": folder + "/state", "endpoint": endpoint, "api_key_file": "key", "partitions": 8}
users = {"kind": "users", "user_id": "device_id", "user_properties": {"fields": ["event_type"]}}
with beam.Pipeline(options=PipelineOptions(flags)) as pipeline:
    rows = (
        pipeline
        | beam.Create(list(map(json.loads, open("f"))))
        | beam.Map(lambda row: beam.window.TimestampedValue(row, row["n"]))
        | beam.WindowInto(beam.window.FixedWindows(100))
    )
    events = rows | "Events" >> ampfill.WriteToAmplitude(mapping=to_events, **where)
    rows | "Users" >> ampfill.WriteToAmplitude(mapping=users, **where)
    events.dead_letters | beam.Map(lambda one: one.reason) | beam.Map(save, folder + "/letters")
"""


def run_sink(sandbox, flags):
    ours = [flag for flag in flags if not flag.startswith("--partitions")]
    return python(SINK, str(Path.cwd()), f"{sandbox.url}/batch", *ours)


def test_two_sinks_in_a_users_pipeline(portable, sandbox, key):
    write_jsonl("f", [*rows(1_000), row(7), row(1_000, time="soon")])
    send(sandbox, write_jsonl("sent", rows(100)), "--output", "state").expect(delivered=100)
    done = run_sink(sandbox, portable)
    assert done.returncode == 0, done.stderr[-3_000:]
    events = [event for event in sandbox.events if event["event_type"] != "$identify"]
    assert (numbers(events), len(sandbox.events)) == (list(range(1_000)), 1_050)
    assert Path("letters").read_text().split() == ['"invalid_time"']


def test_a_fatal_reply_fails_a_users_pipeline_despite_restarts(portable, sandbox, key):
    write_jsonl("f", rows(1_000))

    def refuse_later_events(events):
        has_some = any(event["event_type"] == "Clicked" for event in sandbox.events)
        return has_some and events[0].get("event_type") == "Clicked" and Response(404, b"")

    sandbox.intercept = refuse_later_events
    done = run_sink(sandbox, portable)
    assert (done.returncode, "404" in done.stderr) == (1, True), done.stderr[-3_000:]
    summaries = (json.loads(path.read_text()) for path in Path().glob("state/runs/*/summary.json"))
    [summary] = (one for one in summaries if one["inputs"] == ["beam://Events"])
    events = [event for event in sandbox.events if event["event_type"] != "$identify"]
    assert (summary["exit_code"], summary["delivered"]) == (1, len(events))
    assert len(set(numbers(events))) == len(events) < 1_000


def test_send_from_a_thread_leaves_no_job_server(cluster, sandbox, key):
    write_jsonl("f", rows(100))
    flags = [flag for flag in cluster.flags if not flag.startswith("--partitions")]
    done = python(f"""
        import concurrent.futures, psutil, ampfill
        keywords = dict(input="f", endpoint="{sandbox.url}/batch", api_key_file="key", partitions=4)
        with concurrent.futures.ThreadPoolExecutor() as thread:
            summary = thread.submit(ampfill.send, beam_options={flags}, **keywords).result()
        print(summary.delivered, psutil.Process().children())
    """)
    assert (done.stdout, done.stderr) == ("100 []\n", "")


def test_check(portable):
    path = write_jsonl("f", rows(300))
    run = ampfill("check", "--input", path, *portable, "--faster_copy", installed=True)
    assert run.code == 0, run.text
    assert in_order(run.events) == in_order(ampfill("check", "--input", path).events)


def test_workers_keep_to_the_suppressed_ids_and_the_sample(portable, sandbox, key):
    path = write_jsonl("f", [*rows(400, devices=40), row(7, time="soon")])
    assert ampfill("suppress", "--input", write("ids.txt", "device-00007")).code == 0
    send(sandbox, path, *portable, *key, "--sample", "50%", installed=True).expect(exit_code=0)
    assert in_order(sandbox.events) == in_order(
        ampfill("check", "--input", path, "--sample", "50%", "--resend").events
    )
    send(sandbox, path, *portable, *key, installed=True).expect(exit_code=0, suppressed=11)
    assert numbers(sandbox.events) == [n for n in range(400) if n % 40 != 7]


def test_a_killed_worker_loses_nothing_and_repeats_no_dead_letter(
    cluster, portable, start_sandbox, key
):
    sandbox, killed = start_sandbox(reject="poison"), threading.Event()
    bad = [row(n, note="poison") for n in range(3_000, 3_005)]
    write_jsonl("f", [*rows(3_000), *bad, "{"])

    def kill_a_worker():
        has_receipts = list(Path().glob("ampfill-output/ledger/receipts/*.content.receipts"))
        if has_receipts and not killed.is_set():
            killed.set()
            port = int(sandbox.url.rpartition(":")[2])
            workers = cluster.workers()
            sending = [
                w for w in workers if any(c.raddr[1:] == (port,) for c in w.net_connections())
            ]
            sandbox.workers_seen = len(workers)
            sending[0].kill()

    sandbox.after = kill_a_worker
    run = send(sandbox, "f", *portable, *key, "--max_rate", 300, installed=True)
    assert killed.is_set()
    assert sandbox.workers_seen >= 2
    run.expect(exit_code=3, rows_read=3_006, delivered=3_000, dead_letters=6, unsent=0)
    assert numbers(sandbox.events) == list(range(3_000))
    assert len(set(in_order(run.letters))) == len(run.letters) == 6
    assert sandbox.store.duplicates < 1_500


def test_max_rate_holds_for_the_whole_job(portable, sandbox, key):
    """The sandbox enforces it over ten seconds, so the job is never throttled if it keeps to it."""
    sandbox.settings.project_rate, sandbox.settings.throttle_window = 360, 10
    flags = ("--max_rate", 300, "--partitions", 64, "--batch_size", 50)
    run = send(
        sandbox,
        write_jsonl("f", rows(6_000, devices=3_000)),
        *portable,
        *key,
        *flags,
        installed=True,
    )
    run.expect(exit_code=0, delivered=6_000)
    assert "429" not in run.summary["requests_by_status"]
    first, *_, last = sandbox.store.upload_times
    print(f"{6_000 / (last - first):.0f} events a second, of 300")


def test_time_order_with_a_throttled_device(portable, sandbox, key):
    given = [row(n, devices=20, time=T0 - n) for n in range(2_000)]
    write_jsonl("in/a", given[::2])
    write_jsonl("in/b", given[1::2])
    refusals = Counter()

    def throttle_once(events):
        if not refusals and any(event.get("device_id") == "device-00000" for event in events):
            refusals["made"] += 1
            return Response(429, {"throttled_devices": {"device-00000": 9}})
        return None

    sandbox.intercept = throttle_once
    flags = ("--order", "time", "--throttle_wait", 2, "--batch_size", 50)
    run = send(sandbox, "in", *portable, *key, *flags, installed=True)
    run.expect(exit_code=0, delivered=2_000)
    assert run.summary["requests_by_status"]["429"] == 1
    by_device = sorted(sandbox.events, key=lambda event: event["device_id"])
    assert by_device == sorted(
        sandbox.events, key=lambda event: (event["device_id"], event["time"])
    )
    assert not sandbox.overlaps


def test_a_ledger_goes_from_local_to_the_cluster_and_back_and_holds_changed_rows(
    portable, sandbox, key
):
    send(sandbox, write_jsonl("a", [*rows(100), row(200, n=-1)])).expect(delivered=101)
    later = [*rows(50), *rows(100, start=50, plan="pro"), row(200, n=-2), row(200, n=-1)]
    run = send(sandbox, write_jsonl("b", later), *portable, *key, installed=True)
    run.expect(delivered=51, already_sent=51, dead_letters_by_reason={"changed_since_sent": 50})
    again = send(sandbox, write_jsonl("c", [*later, row(300)]))
    again.expect(delivered=1, already_sent=102, dead_letters=50)
    assert numbers(sandbox.events) == [-2, -1, *range(150), 300]


def test_a_bad_key_stops_the_job_before_it_reads(portable, sandbox):
    flags = ("--api_key_file", write("key", "wrong-key"))
    run = send(sandbox, write_jsonl("f", rows(100)), *portable, *flags, installed=True)
    run.expect(exit_code=1, rows_read=0)
    assert (sandbox.key_checks, sandbox.requests, "wrong-key" in run.text) == (1, [], False)
    assert "refused the API key" in run.text
