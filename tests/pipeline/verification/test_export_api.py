"""`verify` against the Export API: hour by hour, and each hour once."""

import base64
import gzip
import io
import shutil
import zipfile
from pathlib import Path

import pytest

from ampfill.pipeline.sandbox.store import Response
from ampfill.pipeline.verification import matching
from ampfill.pipeline.verification.exports import URLS
from tests.pipeline.verification.support import SECRET, findings, send_losing, verify
from tests.support import (
    KEY,
    T0,
    ampfill,
    kill_in_mid_run,
    numbers,
    row,
    rows,
    send,
    write,
    write_jsonl,
)

MAPPING = "event_type: event_type\nuser_id: device_id\ntime: time\n"
MAPPING += "event_properties: {fields: [n, note]}\n"


@pytest.mark.long
@pytest.mark.parametrize("more", [None, "key: [n]", "insert_id: n"])
def test_swallowed_events_are_found_and_sent_again(sandbox, clock, monkeypatch, more):
    monkeypatch.setattr(matching, "_MATCHED_AT_ONCE", 2_000)
    flags = ("--mapping", write("m.yaml", MAPPING + more)) if more else ()
    lost = range(7, 5_000, 50)
    # Each lost event has a line item beside it.
    given = [row(n, devices=7, note="lost" if n in lost else "") for n in range(5_000)]
    path = write_jsonl("f", [one | {"time": T0 + one["n"] // 14} for one in given])
    sandbox.settings.swallow = "lost"
    run = send(sandbox, path, *flags)
    run.expect(delivered=5_000, upload_hours=["2030-03-01T10"])
    assert "2030-03-01 10:00 to 10:59" in run.text
    send(sandbox, write_jsonl("others", rows(30, start=9_000)), "--output", "other-traffic")
    assert findings(verify(sandbox, "--repair"), "found", "too_early", "repaired") == (
        0,
        0,
        5_000,
        0,
    )
    clock.wait(hours=2.8)
    assert findings(verify(sandbox), "found", "missing", "too_early") == (0, 4_900, 0, 100)
    clock.wait(hours=1)
    run = verify(sandbox, "--repair")
    assert findings(run, "found", "missing", "repaired") == (3, 4_900, 100, 100)
    assert run.summary["verify"]["by_day"]["2023-11-14"]["missing"] == 100
    assert "ampfill suppress" in run.text
    assert "2023-11-14" in (run.folder / "report.html").read_text()
    sandbox.settings.swallow, before = None, len(sandbox.events)
    send(sandbox, path, *flags).expect(exit_code=0, delivered=100, already_sent=4_900)
    assert numbers(sandbox.events[before:]) == list(lost)
    clock.wait(hours=4)
    sandbox.hours_asked.clear()
    assert findings(verify(sandbox), "found", "missing", "duplicated") == (0, 5_000, 0, 0)
    assert sandbox.hours_asked == ["20300301T14"]


@pytest.mark.long
def test_an_hour_that_answers_404_is_unverified_and_the_others_are_judged(sandbox, clock):
    """There are enough runs for their receipts to be merged into one file."""
    for night in range(10):
        send_losing(sandbox, range(night * 10, night * 10 + 10), lost=[night * 10 + 1])
        clock.wait(hours=24)
    assert len(list(Path("ampfill-output/ledger/receipts").iterdir())) == 2
    sandbox.settings.export_gap = "20300303T10"
    run = verify(sandbox, "--repair")
    assert findings(run, "found", "missing", "unverified", "repaired") == (3, 81, 9, 10, 9)
    assert list(run.summary["verify"]["unverified_hours"]) == ["2030-03-03T10"]
    assert "2030-03-03 10:00 to 10:59" in run.text
    assert "HTTP 404" in run.text
    send(sandbox, "in").expect(delivered=9)
    clock.wait(hours=4)
    assert findings(verify(sandbox), "found", "missing", "unverified") == (1, 90, 0, 10)
    sandbox.settings.export_gap = None
    assert findings(verify(sandbox, "--repair"), "found", "missing") == (3, 99, 1)
    send(sandbox, "in").expect(delivered=1)
    assert numbers(sandbox.events) == list(range(100))


def test_the_hours_of_one_long_run_are_judged_apart(sandbox, clock):
    sandbox.intercept = lambda events: (sandbox.requests[1:] and clock.wait(hours=1)) or None
    send_losing(sandbox, range(40), [1, 11, 21, 31], "--batch_size", 10, "--concurrency", 1)
    clock.wait(hours=4)
    sandbox.settings.export_gap = "20300301T13"
    run = verify(sandbox)
    assert findings(run, "found", "missing", "unverified")[1:] == (27, 3, 10)


def test_an_oversized_hour_is_quoted_and_a_timeout_is_tried_again(sandbox, clock):
    send_losing(sandbox, range(2_000), lost=[5])
    clock.wait(hours=5)
    send_losing(sandbox, range(2_000, 2_010), lost=[2_005])
    clock.wait(hours=5)
    sandbox.settings.export_max_bytes, sandbox.settings.export_timeouts = 10_000, 3
    run = verify(sandbox)
    assert findings(run, "found", "missing", "unverified") == (3, 9, 1, 2_000)
    assert run.summary["requests_by_status"]["504"] == 3
    for text in (run.text, (run.folder / "report.html").read_text()):
        assert "The file size of the exported data is too large" in text
        assert "--export PATH" in text


def test_what_was_found_stays_found_and_only_new_hours_are_read(sandbox, clock):
    sandbox.settings.export_retention = 30 * 3_600
    for night in range(1, 4):
        write_jsonl(f"in/identify-{night}", [row(900 + night, event_type="$identify")])
        send_losing(sandbox, range(night * 10, night * 10 + 10), lost=[11])
        clock.wait(hours=4)
        sandbox.hours_asked.clear()
        run = verify(sandbox)
        assert findings(run, "found", "missing", "not_shown") == (3, night * 10 - 1, 1, night)
        assert {hour[:8] for hour in sandbox.hours_asked} == {f"2030030{night}"}
        clock.wait(hours=20)
    # Its hour has expired since, but was read whole while it could be.
    assert findings(verify(sandbox, "--repair"), "found", "repaired") == (3, 29, 1)


def test_expired_data_that_was_never_read_is_not_missing(sandbox, clock):
    send_losing(sandbox, range(10))
    clock.wait(hours=48)
    send_losing(sandbox, range(10, 20))
    clock.wait(hours=4)
    sandbox.settings.export_retention = 24 * 3_600
    assert findings(verify(sandbox, "--repair"), "found", "unverified", "repaired") == (
        1,
        10,
        10,
        0,
    )


def test_a_repair_looks_again_for_events_that_came_late(sandbox, clock):
    send_losing(sandbox, range(10))
    late = sandbox.store.lines.pop()
    clock.wait(hours=4)
    assert findings(verify(sandbox), "missing") == (3, 1)
    sandbox.store.lines.append(late)
    assert findings(verify(sandbox, "--repair"), "found", "repaired") == (0, 10, 0)


@pytest.mark.parametrize("is_killed", [True, False])
@pytest.mark.long
def test_an_event_may_be_in_the_hour_of_a_request_that_got_no_answer(sandbox, clock, is_killed):
    """Amplitude drops the repeat, so the hour of the receipt does not have the event."""
    sandbox.settings.deduplicate = True
    write_jsonl("in/first", rows(10))
    flags = ["--batch_size", "5", "--concurrency", "1"]
    if is_killed:
        command = ["send", "--input", "in", "--endpoint", f"{sandbox.url}/batch", *flags]
        kill_in_mid_run(sandbox, command, answered=0)
    else:
        post = sandbox.post
        sandbox.post = lambda *request: post(*request)._replace(status=500)
        assert send(sandbox, "in", *flags, "--retry_for", 0.1).code == 1
        sandbox.post = post
    assert len(sandbox.events) >= 5
    clock.wait(hours=24)
    send_losing(sandbox, range(10, 20)).expect(delivered=20)
    clock.wait(hours=4)
    sandbox.settings.export_gap = "20300301T10"
    run = verify(sandbox, "--repair")
    assert findings(run, "missing", "repaired") == (1, 0, 0)
    assert list(run.summary["verify"]["unverified_hours"]) == ["2030-03-01T10"]
    sandbox.settings.export_gap = None
    assert findings(verify(sandbox), "found", "duplicated") == (0, 20, 0)


def test_a_run_that_ends_well_leaves_no_hour_in_doubt(sandbox):
    sandbox.settings.fault_rate = 0.3
    send_losing(sandbox, range(30), (), "--batch_size", 5).expect(delivered=30)
    assert sandbox.statuses.keys() - {"200"}
    assert list(Path("ampfill-output/ledger/hours").iterdir()) == []


def test_an_upload_may_trail_into_the_next_hour(sandbox, clock):
    send_losing(sandbox, range(1))  # The first run of a process is slow.
    sandbox.intercept = lambda events: clock.set("2030-03-01T10:59:45")
    send_losing(sandbox, range(1, 10))
    sandbox.store.upload_times[-1] += 20
    clock.wait(hours=5)
    sandbox.settings.export_gap = "20300301T11"
    assert findings(verify(sandbox, "--repair"), "found", "unverified", "repaired") == (1, 9, 1, 0)


def test_an_event_that_was_sent_twice_counts_once(sandbox, clock):
    send_losing(sandbox, range(10), lost=[3])
    clock.wait(hours=4)
    assert findings(verify(sandbox), "found", "missing") == (3, 9, 1)
    send(sandbox, "in", "--resend", "--limit", 5)
    assert findings(verify(sandbox), "found", "missing", "too_early") == (0, 9, 0, 1)
    clock.wait(hours=4)
    for _ in range(2):
        assert findings(verify(sandbox), "found", "missing", "duplicated") == (0, 10, 0, 4)


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("1/1_2030-03-01_10#0.json.gz", content)
    return file.getvalue()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda real, said: Response(200, real.body[:-30]),
        lambda real, said: Response(200, real.body[:90] + b"?" * 9 + real.body[99:]),
        lambda real, said: Response(200, b"PK\x05\x06" + bytes(18)),
        lambda real, said: Response(200, zipped(gzip.compress(b""))),
        lambda real, said: Response(200, "<html>Sign in</html>"),
        lambda real, said: Response(403, said),
        lambda real, said: Response(418, f"{said} {KEY} {SECRET}"),
        lambda real, said: Response(400),
        lambda real, said: Response(404),
        lambda real, said: Response(504),
        lambda real, said: Response(None),
    ],
)
@pytest.mark.long
def test_a_failed_download_repairs_nothing_and_shows_no_key(sandbox, clock, spoil):
    send_losing(sandbox, range(5), lost=[1])
    clock.wait(hours=4)
    real = sandbox.export
    sandbox.export = lambda query, said: (
        spoil(real(query, said), said) if real(query, said).status == 200 else Response(404)
    )
    run = verify(sandbox, "--repair")
    assert findings(run, "missing", "repaired") == (1, 0, 0)
    assert run.summary["verify"]["unverified"]
    written = run.text + "".join(path.read_text() for path in run.folder.iterdir())
    for secret in (KEY, SECRET, base64.b64encode(f"{KEY}:{SECRET}".encode()).decode()):
        assert secret not in written
    send(sandbox, "in").expect(rows_read=0)


def test_only_the_ledgers_own_project_is_asked(sandbox, monkeypatch):
    assert verify(sandbox).code == 2
    send(sandbox, write_jsonl("f", rows(5)))
    assert verify(sandbox, "--export_delay", "soon").code == 2
    monkeypatch.setenv("AMPLITUDE_API_KEY", "another-key")
    assert "another key" in verify(sandbox).text
    assert URLS == {
        "us": "https://amplitude.com/api/2/export",
        "eu": "https://analytics.eu.amplitude.com/api/2/export",
    }


@pytest.mark.long
def test_a_wrong_secret_key_is_not_tried_for_every_hour(sandbox, clock, monkeypatch):
    for night in range(5):
        send_losing(sandbox, [night])
        clock.wait(hours=24)
    shutil.rmtree("ampfill-output/runs")
    monkeypatch.setenv("AMPLITUDE_SECRET_KEY", "wrong")
    run = verify(sandbox)
    assert findings(run, "unverified") == (1, 5)
    assert "Check the secret key" in run.text
    assert len(sandbox.hours_asked) <= 6


def test_a_damaged_record_of_findings_is_named(sandbox, clock):
    send_losing(sandbox, range(5))
    clock.wait(hours=4)
    verify(sandbox)
    record = Path("ampfill-output/ledger/verified.msgpack")
    record.write_bytes(record.read_bytes()[1:])
    assert "verified.msgpack is damaged" in verify(sandbox).text
    record.unlink()
    assert findings(verify(sandbox), "found") == (0, 5)
    assert ampfill("status").code == 0
