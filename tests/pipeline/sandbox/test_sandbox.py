"""The sandbox, held to the API pages by a plain HTTP client."""

import socket
from urllib.parse import urlsplit

import pytest
import requests

from tests.support import KEY, row


def upload(sandbox, events, path="/batch", **more):
    return requests.post(
        sandbox.url + path, json={"api_key": KEY, "events": events} | more, timeout=30
    )


def test_it_deduplicates_by_device_and_insert_id_and_shows_what_it_holds(start_sandbox):
    sandbox = start_sandbox()
    events = [row(0, insert_id="a"), row(50, insert_id="a"), row(1, insert_id="a")]
    assert upload(sandbox, events).json()["events_ingested"] == 3
    assert len(requests.get(f"{sandbox.url}/events", timeout=5).text.splitlines()) == 2
    assert requests.get(f"{sandbox.url}/stats", timeout=5).json()["duplicates_dropped"] == 1
    assert requests.delete(f"{sandbox.url}/events", timeout=5).json()["events"] == 0


def test_a_400_names_the_events_and_ingests_nothing(sandbox):
    body = upload(
        sandbox, [row(), row(time="now"), row(event_type=None), row(device_id="abc")]
    ).json()
    assert body["events_with_invalid_fields"] == {"time": [1]}
    assert body["events_with_missing_fields"] == {"event_type": [2]}
    assert body["events_with_invalid_id_lengths"] == {"device_id": [3]}
    assert sandbox.events == []
    assert upload(sandbox, [row(device_id="abc")], options={"min_id_length": 3}).ok


@pytest.mark.parametrize(
    ("path", "events", "status"),
    [
        ("/batch", [row()] * 2000, 200),
        ("/batch", [row()] * 2001, 413),
        ("/2/httpapi", [row(n) for n in range(2000)], 413),
        ("/2/httpapi", [row(pad="x" * 10**6)], 413),
        ("/2/httpapi", [row()] * 901, 429),
        ("/other", [row()], 400),
    ],
)
def test_limits(sandbox, path, events, status):
    assert upload(sandbox, events, path).status_code == status


def test_the_gateway_refuses_a_stale_signature(start_sandbox):
    headers = {"X-Timestamp": "1000", "X-Signature": "sha256=" + "0" * 64}
    url = f"{start_sandbox(key=None).url}/v1/batch"
    assert requests.post(url, json={"batch": [{}]}, headers=headers, timeout=5).status_code == 401


def test_a_request_that_is_cut_short_is_dropped_quietly(sandbox, capsys):
    with socket.create_connection(("127.0.0.1", urlsplit(sandbox.url).port), timeout=5) as client:
        client.sendall(b"POST /batch HTTP/1.1\r\nContent-Length: 100\r\n\r\n{")
        client.shutdown(socket.SHUT_WR)
        assert client.recv(100) == b""
    assert capsys.readouterr().err == ""
    assert sandbox.requests == []


def test_its_settings_change_while_it_runs(sandbox):
    def change(**values):
        return requests.patch(f"{sandbox.url}/settings", json=values, timeout=5).status_code

    assert change(block_event_type="Clicked", latency=0) == 200
    assert upload(sandbox, [row(0)]).ok
    assert change(block_event_type=None, port=1) == change(latency="long") == 400
    assert upload(sandbox, [row(1)]).ok
    assert change(block_event_type=None) == 200
    assert upload(sandbox, [row(2)]).ok
    assert [event["n"] for event in sandbox.events] == [2]


def test_a_deleted_user_is_gone_and_is_taken_again(start_sandbox):
    sandbox, url = start_sandbox(), "/api/2/deletions/users"
    events = [row(n, user_id=f"person-{n}", insert_id="a") for n in range(2)]
    upload(sandbox, events)
    for key, status in (("wrong", 401), (KEY, 200)):
        asked = {"json": {"user_ids": ["person-0"]}, "auth": (key, "secret"), "timeout": 5}
        assert requests.post(sandbox.url + url, **asked).status_code == status
    assert sandbox.events == events[1:]
    upload(sandbox, events)
    assert sandbox.events == events[::-1]
