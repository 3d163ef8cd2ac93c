import time
from html.parser import HTMLParser
from pathlib import Path

import pytest

from ampfill.pipeline.display.progress import run_status
from ampfill.pipeline.display.report import chart_of
from ampfill.transforms.core.tally import Tally
from ampfill.transforms.results.summarising import Profiler
from ampfill.transforms.runtime.context import Progress
from tests.support import T0, Mapped, ampfill, row, rows, send, write, write_jsonl


def check(given, *flags):
    return ampfill("check", "--input", write_jsonl("f", given), *flags)


def test_check_needs_no_key_touches_no_ledger_and_writes_what_send_would(sandbox, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delenv("AMPLITUDE_API_KEY")
        run = check(
            rows(2_000, devices=1) + rows(9, start=90_000), "--endpoint", f"{sandbox.url}/batch"
        )
    assert run.code == 0
    assert sandbox.requests == []
    assert not (Path("ampfill-output/ledger").exists())
    assert run.summary["events_by_day"] == {"2023-11-14": 2_000, "2023-11-15": 9}
    assert run.summary["time_range"]["first"] == "2023-11-14T22:13:20.000Z"
    profile = run.summary["profile"]
    assert profile["busiest_devices"]["device-00000"] == 2_001
    assert profile["estimated_seconds"] == 3
    send(sandbox, "f", "--device_rate", 10_000)
    assert sorted(sandbox.events, key=str) == sorted(run.events, key=str)


@pytest.mark.long
def test_an_id_past_the_daily_quota_is_named():
    line = '{"event_type":"a","user_id":"robot-1","time":%d}\n'
    run = ampfill("check", "--input", write("f", "".join(line % (T0 + n) for n in range(500_001))))
    assert run.summary["warning_examples"] == {"over_daily_quota": "robot-1 has 500,001 events"}


def test_past_its_bounds_the_profile_estimates_and_says_so():
    profiler, tally = Profiler(exact_ids=500), Tally()
    events = Mapped(rows(6_000, devices=3_000) * 2 + rows(900, start=10_000, devices=1)).batch
    for start in range(0, len(events), 300):
        profiler.add(events[start : start + 300])
    profiler.add_to(tally)
    assert tally.ids_are_estimated
    assert tally.devices.most_common(1)[0][0] == "device-00000"


def test_limit_counts_across_files_and_unused_columns_are_listed():
    for start, name in enumerate("abc"):
        write_jsonl(f"in/{name}", rows(4, start=4 * start))
    mapping = write(
        "m.yaml", "event_type: event_type\ndevice_id: device_id\ntime: time\ncity: town"
    )
    run = ampfill(
        "check", "--input", "in", "--limit", 6, "--mapping", mapping, "--accept=column_never_seen"
    )
    run.expect(rows_read=6, delivered=6, unused_columns=["n"])
    assert run.summary["warning_examples"]["column_never_seen"] == "town"


def test_text_from_the_data_stays_text_in_the_report_and_on_the_terminal():
    hostile = '<script>alert(1)</script><img src="//x">\x1b[2J{{7*7}}\u202e'
    run = check([row(event_type=hostile, user_id=hostile), row(time=hostile)])
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    page = (run.folder / "report.html").read_text()
    parser.feed(page)
    assert "svg" in tags
    assert not {"script", "img", "link", "src", "href"} & set(tags)
    assert "&lt;script&gt;" in page
    assert "{{7*7}}" in page
    assert not {"\x1b", "\u202e"} & set(run.text + page)


def test_the_chart_marks_gaps_and_spikes():
    days = {
        f"2024-01-{day:02}": 900 if day == 20 else 100 for day in range(1, 29) if day not in (7, 8)
    }
    chart = chart_of(days)
    assert chart.gaps == ["2024-01-07 to 2024-01-08"]
    assert chart.spikes == ["2024-01-20 (900)"]
    assert len(chart_of(days | {"1994-01-01": 1}).bars) <= 450


def test_progress_shows_both_phases():
    totals = Progress(bytes_planned=100, bytes_read=50, rows_read=400)
    assert run_status(totals, "delivered", elapsed=10).lines == [
        "Step 1 of 2: 400 rows read (50% of input), about 10 s left",
        "0 dead letters, nothing sent yet",
    ]
    totals.sending_since, totals.events_to_send = time.monotonic() - 100, 800
    totals.delivered, totals.ids_waiting = 200, 3
    share, (sending, waiting), _ = run_status(totals, "delivered", elapsed=120)
    assert (share, waiting) == (0.25, "0 dead letters, 3 ids waiting on throttles")
    assert sending.startswith("Step 2 of 2: 200 of 800 delivered at 2/s, about 5")


def test_the_next_step_fits_a_limit_and_a_check_with_no_valid_event(sandbox):
    path = write_jsonl("f", rows(20))
    advice = send(sandbox, path, "--limit", 5).text.splitlines()[-2:]
    assert "For the rest" in advice[0]
    assert "--limit" not in advice[1]
    assert "ampfill send --input f\n" in ampfill("check", "--input", path, "--limit", 5).text
    bad = write_jsonl("bad", rows(3, time="soon"))
    assert "No row gave a valid event" in ampfill("check", "--input", bad).text
