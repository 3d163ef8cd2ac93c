"""Wrong answers and broken routes, over real connections."""

import os
import socket

import pytest

from ampfill.transforms.deliver.http import Connection
from ampfill.transforms.destinations.destination import Payload
from tests.emulators.fixtures import free_port
from tests.support import KEY, ampfill, numbers, rows, send, write_jsonl


@pytest.mark.parametrize(
    ("answer", "shown", "destination"),
    [
        ("sign_in", "Sign in to use", "batch"),
        ("none_ingested", "events_ingested: 0", "batch"),
        ("bad_request", "Bad Request", "batch"),
        ("no_success", '{"success": false}', "gateway"),
    ],
)
def test_nothing_counts_as_sent_without_an_acknowledgement(
    sandbox, monkeypatch, answer, shown, destination
):
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    arguments = (sandbox, write_jsonl("f", rows(100)), "--destination", destination)
    api = "/v1/batch" if destination == "gateway" else "/batch"
    sandbox.settings.answer = answer
    run = send(*arguments, api=api)
    run.expect(exit_code=1, delivered=0, dead_letters=0, unsent=100)
    assert shown in run.text
    sandbox.settings.answer = None
    send(*arguments, api=api).expect(exit_code=0, delivered=100)


def test_a_route_that_cannot_read_gzip_gets_plain_requests(sandbox):
    sandbox.settings.refuse_gzip = True
    run = send(sandbox, write_jsonl("f", rows(100)), "--batch_size", 10, "--concurrency", 1)
    run.expect(exit_code=0, requests_by_status={"200": 10, "400": 1})
    assert "--gzip false" in run.text
    flagged = send(sandbox, write_jsonl("g", rows(5, start=100)), "--gzip", "false")
    flagged.expect(requests_by_status={"200": 1}, warnings_by_kind={})
    assert numbers(sandbox.events) == list(range(105))


def test_a_wrong_port_shows_its_cause(monkeypatch):
    monkeypatch.setattr("ampfill.pipeline.config.settings._FIRST_CONTACT_SECONDS", 0.3)
    url = f"http://127.0.0.1:{free_port()}/batch"
    run = ampfill("send", "--input", write_jsonl("f", rows(3)), "--endpoint", url)
    assert run.code == 1
    assert "cannot be reached: no connection (Connection refused)" in run.text


def test_a_name_that_does_not_resolve_is_no_connection(monkeypatch):
    def fail(*arguments):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    reply = Connection("http://localhost:1/batch", 5).post(Payload([], {}))
    assert reply.text == "no connection (Name or service not known)"
    assert not reply.connected


def test_a_reply_that_trickles_in_is_cut_off(start_sandbox):
    sandbox = start_sandbox(trickle=0.2, answer="sign_in")
    connection = Connection(f"{sandbox.url}/batch", 0.5)
    payload = Payload([b'{"events": []}'], {})
    assert connection.post(payload).text == "no whole reply in 0.5 s"
    sandbox.settings.trickle = 0
    assert connection.post(payload).status == 200


@pytest.mark.parametrize(
    "flag",
    [
        "--dry_run=true",
        "--dry-run",
        "--template_location=t.json",
        "--dataflow_job_file=job.json",
        "--output_executable_path=job.jar",
    ],
)
def test_a_flag_that_promises_not_to_send_never_sends(sandbox, flag):
    run = send(sandbox, write_jsonl("f", rows(3)), flag)
    assert run.code == 2
    assert "ampfill check" in run.text
    assert sandbox.requests == []


def test_the_demo_leaves_the_callers_key_alone():
    assert ampfill("demo").code == 0
    assert os.environ["AMPLITUDE_API_KEY"] == KEY
