"""The message that a run posts when its exit code is not 0, and `status --max_age`."""

import base64
import json
import logging
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import apache_beam as beam
import pytest
import requests
from apache_beam.internal import pickler
from apache_beam.portability.api import beam_runner_api_pb2

import ampfill as library
from ampfill.pipeline.config.runner import Runner
from ampfill.pipeline.runners import launch
from ampfill.pipeline.sandbox.store import Response
from tests.emulators.fixtures import free_port
from tests.pipeline.runners.test_template import SECRET as KEY_SECRET
from tests.pipeline.runners.test_template import TEMPLATES, dataflow_flags, staged_graph
from tests.pipeline.test_migrations import restored
from tests.pipeline.verification.support import SECRET, send_losing, verify
from tests.support import T0, ampfill, row, rows, send, status, write, write_jsonl

TOKEN = "T000/B000/hook-t0ken"
BAD_ROW = row(9, time="private-value")


@pytest.fixture
def hook(monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            assert (self.path, self.headers["Content-Type"]) == (f"/{TOKEN}", "application/json")
            server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(self.path.encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.status = [], 200
        server.url = f"http://127.0.0.1:{server.server_port}/{TOKEN}"
        monkeypatch.setenv("AMPFILL_NOTIFY_URL", server.url)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()
    assert "private-value" not in json.dumps(server.posts)
    stored = (path for path in Path().rglob("*") if path.is_file() and path.suffix != ".url")
    assert [path for path in stored if b"t0ken" in path.read_bytes()] == []


def test_only_a_run_that_does_not_end_with_0_posts(sandbox, hook):
    send(sandbox, write_jsonl("a", rows(2)))
    assert hook.posts == []
    run = send(sandbox, write_jsonl("b", [*rows(5), BAD_ROW]), "--output", "<a&b>")
    [post] = hook.posts
    assert post.pop("text").startswith(
        "ampfill send finished. Exit code 3: 6 rows read, 5 delivered, 1 dead letter "
        f"(1 invalid_time). The details are in {Path.cwd()}/&lt;a&amp;b&gt;/runs/"
    )
    assert post == {name: run.summary[name] for name in post} | {"questions": {}}


def test_a_question_and_a_stop(sandbox, hook):
    send(sandbox, write_jsonl("a", rows(2)), "--max_events", 1)
    sandbox.intercept = lambda events: Response(404, b"private-value")
    send(sandbox, "a")
    asked, stopped = hook.posts
    assert (asked["exit_code"], asked["questions"]) == (2, {"over_max_events": 2})
    assert "sent nothing, as it has questions (2 over_max_events)" in asked["text"]
    assert (stopped["exit_code"], stopped["unsent"]) == (1, 2)


@pytest.mark.parametrize(
    "flags",
    [("--input", "absent"), ("--limit", "many"), ("--no_such_flag",), ("--config", "absent.yaml")],
)
@pytest.mark.parametrize("command", ["send", "replay"])
def test_a_run_that_fails_before_it_reads(hook, command, flags):
    assert ampfill(command, *flags).code == 2
    [post] = hook.posts
    assert (post["exit_code"], post["delivered"], post["command"]) == (2, 0, command)
    assert "before it read anything" in post["text"]


def test_a_pipeline_that_breaks_has_no_counts(sandbox, hook, monkeypatch):
    monkeypatch.setattr(launch, "_failure_of", lambda pipeline: ValueError("private-value"))
    assert send(sandbox, write_jsonl("a", rows(1))).code == 1
    [post] = hook.posts
    assert (post["delivered"], "left no summary" in post["text"]) == (None, True)


def test_the_url_may_be_in_a_file_that_a_broken_config_names(hook, monkeypatch):
    monkeypatch.delenv("AMPFILL_NOTIFY_URL")
    write("sync/slack.url", f"{hook.url}\n")
    config = write("sync/c.yaml", "{notify_url_file: slack.url, inptu: a}")
    assert ampfill("send", "--config", config).code == 2
    assert ampfill("send", "--config", config, "--limit", "many").code == 2
    assert len(hook.posts) == 2


@pytest.mark.parametrize("flag", ["--notify_url", "--notify_url_file", "--notify_url_secret"])
def test_a_url_that_is_given_as_a_flag_is_refused_and_not_repeated(sandbox, hook, flag):
    run = send(sandbox, write_jsonl("a", rows(1)), flag, hook.url)
    assert (run.code, "t0ken" in run.text, len(hook.posts)) == (2, False, 1)


@pytest.mark.parametrize("trouble", ["refuses", "is down", "is no URL", "has a bad port"])
def test_a_failed_post_changes_no_exit_code(sandbox, hook, monkeypatch, trouble):
    hook.status = 500
    urls = {"is down": f"http://127.0.0.1:{free_port()}/{TOKEN}", "is no URL": TOKEN}
    urls["has a bad port"] = f"http://127.0.0.1:x/{TOKEN}"
    monkeypatch.setenv("AMPFILL_NOTIFY_URL", urls.get(trouble, hook.url))
    run = send(sandbox, write_jsonl("a", [row(), BAD_ROW]))
    assert (run.code, "An alert cannot be posted" in run.text) == (3, True)
    assert "t0ken" not in run.text


def test_a_missing_file_is_named_on_a_good_night_too(sandbox):
    run = send(sandbox, write_jsonl("a", rows(1)), "--notify_url_file", "absent")
    assert (run.code, "Cannot read --notify_url_file" in run.text) == (0, True)


def test_from_python_with_every_log_on(hook, caplog):
    caplog.set_level(logging.DEBUG, "urllib3")
    assert library.check(input=[row(), BAD_ROW]).exit_code == 3
    for keywords in ({"max_events": 0}, {"max_events": "many"}):
        with pytest.raises(library.UsageError):
            library.check(input=rows(1), **keywords)
    assert [post["exit_code"] for post in hook.posts] == [3, 2, 2]
    assert "t0ken" not in caplog.text


def test_a_job_that_no_launcher_waits_for_posts_by_itself_once(sandbox, hook, monkeypatch):
    announce = launch.RunFiles.announce

    def retried(files, summary):
        announce(files, summary)
        announce(files, summary)

    monkeypatch.setattr(Runner, "only_builds", True)
    monkeypatch.setattr(launch.RunFiles, "announce", retried)
    run = send(sandbox, write_jsonl("a", [row(), BAD_ROW]))
    assert (run.code, [post["exit_code"] for post in hook.posts]) == (0, [3])


@pytest.mark.long
def test_a_templates_launcher_posts_only_its_own_failure(sandbox, bucket, hook):
    flags = [*dataflow_flags(sandbox, bucket), "--sdk_container_image=image:1"]
    command = [sys.executable, TEMPLATES / "main.py", *flags, "--sdk_location=container"]
    for more, code in (([], 2), ([f"--api_key_secret={KEY_SECRET}"], 0)):
        done = subprocess.run([*command, *more], capture_output=True, text=True, timeout=200)
        assert (done.returncode, "t0ken" in done.stdout + done.stderr) == (code, False)
    assert [post["exit_code"] for post in hook.posts] == [2]
    steps = staged_graph(bucket).components.transforms.values()
    [last] = [one for one in steps if one.unique_name == "Conclude"]
    pickled = beam_runner_api_pb2.ParDoPayload.FromString(last.spec.payload).do_fn.payload
    unpickled = repr(vars(pickler.loads(pickled)[0]))
    assert ("AMPFILL_NOTIFY_URL" in unpickled, "t0ken" in unpickled) == (True, False)


@pytest.mark.long
def test_the_url_may_be_in_secret_manager(hook, secret, monkeypatch):
    monkeypatch.delenv("AMPFILL_NOTIFY_URL")
    host, name = os.environ["SECRET_MANAGER_EMULATOR_HOST"], secret.partition("/versions")[0]
    payload = {"payload": {"data": base64.b64encode(hook.url.encode()).decode()}}
    requests.post(f"{host}/v1/{name}:addVersion", json=payload, timeout=30).raise_for_status()
    run = ampfill(
        "check", "--input", write_jsonl("a", [row(), BAD_ROW]), "--notify_url_secret", secret
    )
    assert (run.code, len(hook.posts)) == (3, 1)


@pytest.mark.long
def test_the_sink_posts_before_it_fails_its_pipeline(sandbox, hook):
    sink = library.WriteToAmplitude(endpoint=f"{sandbox.url}/batch", max_events=1)
    with pytest.raises(Exception, match="over_max_events"), beam.Pipeline() as pipeline:
        _ = pipeline | beam.Create(rows(2)) | sink
    assert [post["exit_code"] for post in hook.posts] == [2]


@pytest.mark.long
def test_verify_posts_what_is_missing(sandbox, hook, clock, monkeypatch):
    monkeypatch.setenv("AMPLITUDE_SECRET_KEY", SECRET)
    send_losing(sandbox, range(5), lost=[1])
    clock.wait(hours=4)
    assert verify(sandbox, installed=True).code == 3
    [post] = hook.posts
    assert (post["missing"], "4 found, 1 missing" in post["text"]) == (1, True)


@pytest.mark.long
def test_the_demo_posts_nothing(hook):
    assert (ampfill("demo").code, hook.posts) == (0, [])


def test_max_age_is_about_delivering_and_not_about_running(sandbox, clock):
    write_jsonl("a/1", rows(1)), write_jsonl("b/1", rows(1, start=1))
    config = ("--config", write("c.yaml", "max_age: 26h\ninputs: {one: a, two: b}"))
    night = ("send", *config, "--endpoint", f"{sandbox.url}/batch")
    ampfill(*night)
    clock.wait(hours=25)
    write_jsonl("a/2", rows(1, start=2))
    ampfill(*night)
    assert status(*config)["stale_inputs"] == []
    clock.wait(hours=2)
    run = ampfill("status", *config)
    assert (run.code, run.text.endswith("Nothing was delivered in 26h by: two\n")) == (1, True)
    assert "last delivered 2030-03-01T10:20" in run.text
    assert [ampfill("status", *flags).code for flags in ((), ("--max_age", "26h"))] == [0, 1]
    assert ampfill("status", *config, "--only", "one").code == 0
    write("c.yaml", "max_age: 26h\ninputs: {one: a, never: c}")
    assert ampfill("status", *config).text.endswith("by: never\n")
    assert "Write it like" in ampfill("status", "--max_age", "a day").text


def test_max_age_takes_dated_files_for_one_input(sandbox, clock):
    for day in (1, 2, 3):
        clock.wait(hours=24)
        send(sandbox, write_jsonl(f"orders-2030-03-0{day}.jsonl", rows(1, start=day)))
    assert ampfill("status", "--max_age", "26h").code == 0


def test_max_age_knows_what_an_earlier_release_delivered(sandbox, clock):
    restored("format-2/state")
    clock.set(status()["runs"][0]["started_at"][:19])
    for _ in ("before the migration", "and after it"):
        assert [ampfill("status", "--max_age", age).code for age in ("1h", "0")] == [0, 1]
        ampfill("suppress", "--input", write("ids", "nobody-1\n"))


def test_max_age_passes_over_files_that_the_first_release_finished(sandbox):
    restored("format-1")
    shutil.rmtree("ampfill-output/runs")
    send(sandbox, write_jsonl("a", [row(time=T0 + 10**10)])).expect(delivered=1)
    assert status("--max_age", "1h")["stale_inputs"] == []
