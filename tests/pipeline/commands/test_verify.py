import base64
import shutil
import time
from pathlib import Path

import pytest

from pipeline.sandbox.store import Response
from pipeline.verification import matching
from pipeline.verification.export import URLS
from tests.support import KEY, ROOT, T0, ampfill, numbers, row, rows, send, write, write_jsonl
from transforms.core.run_ids import started_at
from transforms.ledger.hours import note_hour

SECRET = "s3cret-0f-the-pr0ject"
MAPPING = "event_type: event_type\nuser_id: device_id\ntime: time\n"
MAPPING += "event_properties: {fields: [n, note]}\n"


@pytest.fixture(autouse=True)
def secret_key(monkeypatch, sandbox):
    monkeypatch.setenv("AMPLITUDE_SECRET_KEY", SECRET)
    sandbox.secret_key = SECRET


def verify(sandbox, *flags, delay=0, **how):
    url = f"{sandbox.url}/api/2/export"
    return ampfill("verify", "--endpoint", url, "--export_delay", delay, *flags, **how)


def findings(run, *names):
    return (run.code, *(run.summary["verify"][name] for name in names))


@pytest.mark.parametrize("more", [None, "key: [n]", "insert_id: n"])
def test_swallowed_events_are_found_and_sent_again(sandbox, monkeypatch, more):
    monkeypatch.setattr(matching, "_MATCHED_AT_ONCE", 2_000)
    flags = ("--mapping", write("m.yaml", MAPPING + more)) if more else ()
    lost = range(7, 5_000, 50)
    # Each lost event has a line item beside it.
    given = [row(n, devices=7, note="lost" if n in lost else "") for n in range(5_000)]
    path = write_jsonl("f", [one | {"time": T0 + one["n"] // 14} for one in given])
    sandbox.settings.swallow = "lost"
    send(sandbox, path, *flags).expect(delivered=5_000)
    send(sandbox, write_jsonl("others", rows(30, start=9_000)), "--output", "other-traffic")
    assert findings(verify(sandbox, delay="3h"), "found", "missing", "too_early") == (
        0,
        4_900,
        0,
        100,
    )
    run = verify(sandbox, "--repair")
    assert findings(run, "found", "missing", "repaired") == (3, 4_900, 100, 100)
    assert run.summary["verify"]["by_day"]["2023-11-14"]["missing"] == 100
    assert "2023-11-14" in (run.folder / "report.html").read_text()
    sandbox.settings.swallow, before = None, len(sandbox.events)
    send(sandbox, path, *flags).expect(exit_code=0, delivered=100, already_sent=4_900)
    assert numbers(sandbox.events[before:]) == list(lost)
    assert findings(verify(sandbox), "found", "missing", "duplicated") == (0, 5_000, 0, 0)


def test_what_the_export_would_not_show_is_never_missing(sandbox):
    sandbox.settings.block_event_type = "Blocked"
    send(
        sandbox,
        write_jsonl("f", [row(0), row(1, event_type="Blocked"), row(2, event_type="$identify")]),
    )
    send(sandbox, write_jsonl("g", [row(0)]), "--resend")
    assert findings(verify(sandbox), "found", "duplicated", "missing", "not_shown") == (
        0,
        1,
        1,
        0,
        2,
    )


def test_a_large_window_is_split_and_an_empty_one_passed_over(sandbox):
    send(sandbox, write_jsonl("f", rows(5)))
    for hours_ago in range(1, 6):
        note_hour(
            str(Path("ampfill-output/ledger").resolve()), int(time.time() // 3600) - hours_ago
        )
    shutil.rmtree("ampfill-output/runs")
    sandbox.settings.export_max_hours = 2
    run = verify(sandbox)
    assert findings(run, "found") == (0, 5)
    assert run.summary["requests_by_status"].keys() == {"200", "400", "404"}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda real, said: Response(200, real.body[:-30]),
        lambda real, said: Response(200, "<html>Sign in</html>"),
        lambda real, said: Response(403, said),
        lambda real, said: Response(418, f"{said} {KEY} {SECRET}"),
        lambda real, said: Response(400),
        lambda real, said: Response(404),
    ],
)
def test_a_failed_download_repairs_nothing_and_shows_no_key(sandbox, spoil):
    send(sandbox, write_jsonl("f", rows(5)))
    real = sandbox.export
    sandbox.export = lambda query, said: (
        spoil(real(query, said), said) if real(query, said).status == 200 else Response(404)
    )
    run = verify(sandbox, "--repair")
    assert findings(run, "missing") == (1, 0)
    written = run.text + "".join(path.read_text() for path in run.folder.iterdir())
    for secret in (KEY, SECRET, base64.b64encode(f"{KEY}:{SECRET}".encode()).decode()):
        assert secret not in written
    send(sandbox, "f").expect(rows_read=0)


def test_only_the_ledgers_own_project_is_asked(sandbox, monkeypatch):
    assert verify(sandbox).code == 2
    send(sandbox, write_jsonl("f", rows(5)))
    assert verify(sandbox, delay="soon").code == 2
    monkeypatch.setenv("AMPLITUDE_API_KEY", "another-key")
    assert "another key" in verify(sandbox).text
    assert URLS == {
        "us": "https://amplitude.com/api/2/export",
        "eu": "https://analytics.eu.amplitude.com/api/2/export",
    }


def test_a_first_release_ledger_is_verified_from_its_summaries(start_sandbox):
    shutil.copytree(ROOT / "tests/fixtures/format-1", "ampfill-output")
    [old_run] = Path("ampfill-output/runs").iterdir()
    sandbox = start_sandbox(clock=lambda: started_at(old_run.name))
    send(sandbox, write_jsonl("f", rows(9)), "--output", "as-it-sent")
    assert findings(verify(sandbox, "--repair"), "found", "missing") == (3, 9, 1)
    send(sandbox, write_jsonl("f", rows(10))).expect(delivered=1, already_sent=9)
