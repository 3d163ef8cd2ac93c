"""What someone who has never seen ampfill is shown."""

import gzip
import json
from dataclasses import fields
from hashlib import sha256
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ampfill.pipeline.cli import main
from ampfill.pipeline.config.options import GROUPS, Options
from ampfill.transforms.read.files import input
from tests.support import ROOT, ampfill, jsonl, row, rows, send, write, write_jsonl

MAPPING = "event_type: event_type\ndevice_id: device_id\ntime: time\nrevenue: total\n"


def test_the_report_shows_samples_properties_revenue_and_what_was_left_out():
    given = rows(3, email="ann@example.com", extra={"phone": "555-0100"}, secret="s3", total=2.5)
    given.append(row(3, event_type="Left", n="many", note="bye", time="2024-01-01 10:00"))
    block = "event_properties: {from: extra, exclude: [email, phone], fields: [n, note]}"
    run = ampfill(
        "check", "--input", write_jsonl("f", given), "--mapping", write("m.yaml", MAPPING + block)
    )
    assert run.summary["properties"]["event_properties"] == {
        "n": {"types": ["number", "text"], "events": 4},
        "note": {"types": ["text"], "events": 1},
    }
    sample = run.summary["samples"]["Left"]
    assert (
        json.loads(sample["row"])["note"] == json.loads(sample["event"])["event_properties"]["note"]
    )
    page = (run.folder / "report.html").read_text()
    for shown in ("7.50", "left out: secret, email", "25%", "1 times named no zone"):
        assert shown in page
    for hidden in ("ann@example.com", "555-0100", "s3", "estimated_seconds"):
        assert hidden not in page + json.dumps(run.summary["samples"])
    assert "taken as UTC" in run.text
    assert "taken as UTC" not in ampfill("check", "--input", "f", "--timezone", "Asia/Tokyo").text


def test_help_opens_with_an_example_and_every_flag_has_one_group(capsys):
    with pytest.raises(SystemExit):
        main(["send", "--help"])
    text = capsys.readouterr().out
    assert text.index("ampfill send --input") < text.index("Common flags") < text.index("--dialect")
    grouped = [name for names in GROUPS.values() for name in names.split()]
    assert sorted(grouped) == sorted(option.name for option in fields(Options))


@pytest.mark.parametrize("form", ["jsonl", "gz", "parquet"])
def test_after_a_limit_the_estimate_is_for_the_whole_input(form, monkeypatch):
    monkeypatch.setattr(input, "_COUNTED_ROWS", 30_000)
    given = [one | {"id": sha256(b"%d" % one["n"]).hexdigest()} for one in rows(45_000, devices=1)]
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(given), "f")
    else:
        write("f", gzip.compress(jsonl(given).encode()) if form == "gz" else jsonl(given))
    run = ampfill("check", "--input", "f", "--limit", 100)
    assert run.summary["profile"]["estimated_seconds"] == pytest.approx(45_000 / 900, rel=0.3)
    assert "Sending all of about" in run.text


@pytest.mark.parametrize(
    "text", ["user_id,time\nuser-1,2024-01-01\n", '{"user_id": "user-1", "time": 1}']
)
def test_a_name_that_is_no_column_may_be_a_constant(text):
    mapping = write("m.yaml", "event_type: Purchase\nuser_id: user_id\ntime: time")
    run = ampfill("check", "--input", write("f", text), "--mapping", mapping)
    assert (run.code, "`event_type: {value: Purchase}`" in run.text) == (2, True)


def test_init_drafts_each_table_of_a_folder_and_a_config_file():
    write(
        "in/orders_2024-01-01.csv",
        "order_id,customer_id,created\n1,cust-1,2024-01-01\n2,cust-1,2024-01-01\n",
    )
    write("in/users.csv", "id,plan\ncust-1,pro\n")
    write_jsonl("in/views/part-0", rows(3))
    write("in/rates.csv", "currency,rate\nEUR,1.1\n")
    drafted = ampfill("init", "--input", "in", "--output", "sync")
    assert (drafted.code, "Left out" in drafted.text) == (0, True)
    assert "key: [order_id]" in Path("sync/orders.yaml").read_text()
    write("in/orders_2024-01-02.csv", "order_id,customer_id,created\n3,cust-1,2024-01-02\n")
    counts = ampfill("check", "--config", "sync/ampfill.yaml").summary["by_input"]
    assert {name: one["delivered"] for name, one in counts.items()} == {
        "orders": 3,
        "users": 1,
        "views": 3,
    }
    assert ampfill("init", "--input", "in", "--output", "sync").code == 2


def test_an_export_in_a_folder_that_is_named_like_its_preset():
    write("ga4/events.jsonl", (ROOT / "examples/ga4.jsonl").read_bytes())
    ampfill("check", "--input", "ga4/", "--mapping", "ga4").expect(rows_read=2, delivered=2)


def test_a_run_that_found_no_data_and_its_verification_say_so(sandbox, monkeypatch):
    write_jsonl("in/events.jsonl.part", rows(1))
    assert "These were skipped: in/events.jsonl.part" in send(sandbox, "in").text
    verify = ("verify", "--endpoint", f"{sandbox.url}/api/2/export")
    assert "There is no secret key" in ampfill(*verify).text
    monkeypatch.setenv("AMPLITUDE_SECRET_KEY", "secret")
    assert "there was none to look for" in ampfill(*verify).text
